use larder_proto::{ContentId, RemotePath, Timestamp, Version};

use super::*;

const TERM: Duration = Duration::from_secs(10);

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

/// As the server describes the file `id`, whose every content has an inode of its own there.
fn file(id: u64, content: u8) -> Attributes {
    Attributes {
        id: Some(FileId(id)),
        version: Version::from_digest([content; 16]),
        content: ContentId(content.into()),
        size: content.into(),
        inode: 100 * id + u64::from(content),
        ..Attributes::of_new_file(0o644, Timestamp::default())
    }
}

fn answer(table: &mut InodeTable, found: Attributes) -> Answer {
    Answer { found: Some(found), ttl: TERM, asked: table.tick(), home: 0 }
}

/// A lookup in the root. Any file that is known under another name has left that.
fn look_up(table: &mut InodeTable, at: &str, found: Attributes) -> Found {
    let (answer, mut settled) = (answer(table, found), Vec::new());
    let id = loop {
        match table.enter((ROOT, &name(at)), &answer, &settled) {
            Ok(id) => break id.unwrap(),
            Err(Question::IsStillAtItsPlace(id)) => table.displace(id),
            Err(question) => settled.push(question),
        }
    };
    let found = table.look_up_for(id, Some((ROOT, &name(at))), TERM, TERM).unwrap();
    table.tree.unpin(id);
    found
}

#[test]
fn file_keeps_its_number_through_edits_and_renames() {
    let mut table = InodeTable::new();
    let first = look_up(&mut table, "f", file(1, 1));
    assert_eq!(first.number, 101, "the server's");
    let later = [("f", 2), ("g", 2), ("f", 3)].map(|(at, content)| {
        let found = look_up(&mut table, at, file(1, content));
        assert_eq!((found.number, found.attributes.size), (first.number, content.into()));
        found.node
    });
    assert_eq!(later.map(|node| node == first.node), [true, false, false], "one name a node");
    assert_eq!(table.tree.inode_at(ROOT, &name("g")), None);

    later.into_iter().for_each(|node| table.forget(node, 2));
    assert_eq!(table.tree.all().count(), 1);
    assert_eq!(look_up(&mut table, "f", file(1, 3)).number, first.number);
}

#[test]
fn open_node_keeps_its_content_and_follows_the_mode() {
    let mut table = InodeTable::new();
    let old = look_up(&mut table, "f", file(1, 1));
    table.node(old.node).unwrap().handles += 1;
    let new = look_up(&mut table, "f", Attributes { mode: 0o600, ..file(1, 2) });
    assert_ne!(new.node, old.node);
    assert_eq!(new.number, old.number);
    let seen = table.describe(old.node, TERM).unwrap().attributes;
    assert_eq!((seen.size, seen.mode), (1, 0o600));
}

#[test]
fn callback_cannot_make_the_kernel_ignore_the_new_size_of_an_open_node() {
    let takes_back = |table: &mut InodeTable, node| table.take_stale().attributes.contains(&node);
    // The new content comes with a lookup, or only with the open.
    for (looked_up, opened) in [(1, 1), (2, 2), (1, 2)] {
        let (table, is_resized) = (&mut InodeTable::new(), opened != 1);
        let node = look_up(table, "f", file(1, 1)).node;
        assert_eq!(look_up(table, "f", file(1, looked_up)).node, node);
        table.node(node).unwrap().handles += 1;
        assert_eq!(table.show(node, &file(1, opened), Pages::Nothing), Ok(!is_resized));
        assert_eq!(takes_back(table, node), is_resized);
        assert_eq!(table.describe(node, TERM).unwrap().attributes_ttl.is_zero(), is_resized);
        table.touch(&Touch::deep(RemotePath::parse(b"f").unwrap()));
        assert_eq!(takes_back(table, node), !is_resized);
    }
}

#[test]
fn two_files_never_have_one_number() {
    let mut table = InodeTable::new();
    let kept = look_up(&mut table, "f", file(1, 1));
    look_up(&mut table, "f", file(1, 2));
    // The server's file system has used the first inode again.
    let other = look_up(&mut table, "g", Attributes { inode: kept.number, ..file(2, 1) });
    assert_ne!(other.number, kept.number);
}

#[test]
fn answer_that_a_callback_has_overtaken_is_not_cached() {
    let mut table = InodeTable::new();
    let early = answer(&mut table, file(1, 1));
    assert_eq!(table.usable_ttl(&early), TERM);
    table.touch(&Touch::shallow(RemotePath::parse(b"f").unwrap()));
    assert_eq!(table.usable_ttl(&early), Duration::ZERO);
}

#[test]
fn root_is_neither_cached_nor_taken_back_until_the_kernel_has_entered_it() {
    let mut table = InodeTable::new();
    for is_entered in [false, true] {
        assert_eq!(
            table.describe(NodeId::ROOT, TERM).unwrap().attributes_ttl.is_zero(),
            !is_entered
        );
        table.outdate_attributes(ROOT);
        assert_eq!(table.take_stale().attributes.contains(&NodeId::ROOT), is_entered);
        look_up(&mut table, "f", file(1, 1));
    }
}

#[test]
fn late_answer_does_not_undo_a_rename_of_this_mount() {
    let mut table = InodeTable::new();
    let found = look_up(&mut table, "f", file(1, 1));
    let (id, late) = (table.node(found.node).unwrap().inode, answer(&mut table, file(2, 1)));
    table.moved(id, (ROOT, &name("f")), (ROOT, &name("g")));
    assert_eq!(table.enter((ROOT, &name("g")), &late, &[]), Ok(Some(id)));
}

#[test]
fn callback_takes_back_present_and_absent_names() {
    let mut table = InodeTable::new();
    let found = look_up(&mut table, "present", file(1, 1));
    table.cache_name(ROOT, &name("absent"), TERM);
    table.touch(&Touch::deep(RemotePath::root()));
    let stale = table.take_stale();
    let names: Vec<_> = stale.names.into_iter().map(|stale| stale.name).collect();
    assert_eq!(names, [name("absent"), name("present")]);
    assert!(stale.attributes.contains(&found.node));
}

#[test]
fn old_name_is_taken_back_if_the_new_one_is_seen_before_the_callback() {
    let mut table = InodeTable::new();
    look_up(&mut table, "old", file(1, 1));
    look_up(&mut table, "new", file(1, 1));
    let stale = |table: &mut InodeTable| table.take_stale().names.pop().map(|stale| stale.name);
    assert_eq!(stale(&mut table), Some(name("old")));
    table.touch(&Touch::deep(RemotePath::parse(b"old").unwrap()));
    assert_eq!(stale(&mut table), Some(name("old")), "the callback must wait for it");
}

#[test]
fn table_is_empty_once_the_kernel_has_forgotten_everything() {
    for seed in 0..200 {
        let (mut rng, mut table) = (fastrand::Rng::with_seed(seed), InodeTable::new());
        let (mut known, mut open) = (Vec::<NodeId>::new(), Vec::new());
        for _ in 0..100 {
            let at = rng.choice(["a", "b", "c"]).unwrap();
            let node = rng.choice(&known).copied();
            match (rng.u8(..8), node, table.tree.inode_at(ROOT, &name(at))) {
                (0, Some(node), _) => {
                    table.node(node).unwrap().handles += 1;
                    open.push(node);
                }
                (1, ..) if !open.is_empty() => table.close(open.swap_remove(0)),
                (2, Some(_), _) => table.forget(known.swap_remove(rng.usize(..known.len())), 1),
                (3, _, Some(id)) => table.tree.removed(id),
                (4, _, Some(id)) => table.moved(id, (ROOT, &name(at)), (ROOT, &name("c"))),
                _ => known.push(look_up(&mut table, at, file(rng.u64(1..5), rng.u8(1..4))).node),
            }
            let mut numbers: Vec<_> = table.tree.all().map(|inode| inode.number).collect();
            numbers.sort_unstable();
            assert!(numbers.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}");
        }
        open.into_iter().for_each(|node| table.close(node));
        known.into_iter().for_each(|node| table.forget(node, 1));
        assert_eq!((table.tree.all().count(), table.nodes.values().count()), (1, 1), "seed {seed}");
    }
}
