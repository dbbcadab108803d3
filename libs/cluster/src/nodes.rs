//! The tree: one row for each entry, which knows only its parent and its name. So moving a
//! directory changes one row, whatever is below it.

use bytes::Bytes;
use larder_proto::{
    AttributeStamp, AttributeUpdate, Attributes, ContentId, Entry, Errno, Error, FileId, Kind,
    Link, Name, Owner, RemotePath, Result, Timestamp, Version, Xattrs, wire,
};
use prost::Message;
use tokio_postgres::Row;

use crate::database::{Connection, damaged};

/// So many of the longest names and symlinks stay below gRPC's limit on a message.
pub(crate) const PAGE_ENTRIES: usize = 512;
/// The first byte of a version. Its content and its stamp follow.
const VERSION_FORMAT: u8 = 1;

#[derive(Clone)]
pub(crate) struct Node {
    pub id: i64,
    pub content: Option<i64>,
    pub target: Option<Bytes>,
    pub size: u64,
    /// So many of its bytes take no storage.
    pub holes: u64,
    pub mode: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub stamp: i64,
    pub subdirectories: i64,
    /// Of a FIFO or a socket.
    pub special: Option<Kind>,
    pub owner: Owner,
    pub xattrs: Xattrs,
    /// What the names of a hard link have in common, once there has been a second.
    pub file: Option<i64>,
    pub links: u32,
}

/// A directory, and a name in it that may or may not exist.
pub(crate) struct Place {
    pub parent: i64,
    pub name: Name,
    /// That of a setgid directory, which new entries get.
    pub group: Option<u32>,
}

impl Node {
    /// An empty directory, until it is given a content or a target.
    pub(crate) fn new(id: i64, mode: u32, now: Timestamp) -> Self {
        let (accessed, modified, changed) = (now, now, now);
        Self {
            id,
            content: None,
            target: None,
            size: 0,
            holes: 0,
            mode,
            accessed,
            modified,
            changed,
            stamp: id,
            subdirectories: 0,
            special: None,
            file: None,
            links: 1,
            owner: Owner::new(0, 0),
            xattrs: Xattrs::default(),
        }
    }

    fn of(row: &Row) -> Self {
        let time =
            |seconds, nanos| Timestamp::new(row.get(seconds), row.get::<_, i32>(nanos) as u32);
        let special = row
            .get::<_, Option<i32>>("special")
            .map(|kind| if kind == wire::Kind::Fifo as i32 { Kind::Fifo } else { Kind::Socket });
        let [uid, gid] = ["uid", "gid"].map(|column| row.get::<_, i64>(column) as u32);
        let xattrs = row.get::<_, Option<&[u8]>>("xattrs").map(wire::Attributes::decode);
        Self {
            special,
            file: row.get("file"),
            links: row.get::<_, i32>("links").cast_unsigned(),
            owner: Owner::new(uid, gid),
            xattrs: xattrs.and_then(Result::ok).map(|it| it.xattrs.into()).unwrap_or_default(),
            id: row.get("id"),
            content: row.get("content"),
            target: row.get::<_, Option<Vec<u8>>>("target").map(Into::into),
            size: row.get::<_, i64>("size") as u64,
            holes: row.get::<_, i64>("holes") as u64,
            mode: row.get::<_, i32>("mode") as u32,
            accessed: time("accessed_seconds", "accessed_nanos"),
            modified: time("modified_seconds", "modified_nanos"),
            changed: time("changed_seconds", "changed_nanos"),
            stamp: row.get("stamp"),
            subdirectories: row.get("subdirectories"),
        }
    }

    pub(crate) fn kind(&self) -> Kind {
        match (self.content, &self.target) {
            (Some(_), _) => Kind::File,
            (None, Some(_)) => Kind::Symlink,
            (None, None) => self.special.unwrap_or(Kind::Directory),
        }
    }

    /// The same for all its names.
    pub(crate) fn identity(&self) -> i64 {
        self.file.unwrap_or(self.id)
    }

    pub(crate) fn attributes(&self) -> Attributes {
        let origin = self.content.unwrap_or(self.identity());
        let token = [&[VERSION_FORMAT][..], &origin.to_be_bytes(), &self.stamp.to_be_bytes()];
        // 0 stands for a file that no server has seen.
        let file_id = self.identity().cast_unsigned().wrapping_add(1);
        Attributes {
            kind: self.kind(),
            size: self.size,
            allocated: (self.holes > 0).then(|| self.size.saturating_sub(self.holes)),
            mode: self.mode,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
            version: Version::new(&token.concat()).unwrap_or_default(),
            target: self.target.clone().unwrap_or_default(),
            file_id,
            id: Some(FileId(self.identity().cast_unsigned())),
            content: ContentId(origin.cast_unsigned()),
            stamp: AttributeStamp(self.stamp.cast_unsigned()),
            inode: file_id & i64::MAX.cast_unsigned(),
            links: match self.kind() {
                Kind::Directory => u32::try_from(2 + self.subdirectories).unwrap_or(u32::MAX),
                _ => self.links,
            },
            own_links: self.links,
            are_links_watched: self.links > 1,
            is_writable: true,
            default_mode: None,
            file_system: 0,
            is_settable: true,
            owner: self.owner,
            xattrs: self.xattrs.clone(),
        }
    }

    /// Fails at a symlink, which the proxy must follow.
    pub(crate) fn unless_link(self, path: &RemotePath) -> Result<Self> {
        match self.target {
            Some(target) => Err(Error::at_link(Link { path: path.clone(), target })),
            None => Ok(self),
        }
    }

    fn expect_directory(self, path: &RemotePath) -> Result<Self> {
        let node = self.unless_link(path)?;
        if node.kind() == Kind::Directory { Ok(node) } else { Err(Errno::ENOTDIR.into()) }
    }

    /// Fails as an open would, unless it is a regular file.
    pub(crate) fn expect_content(&self) -> Result<i64> {
        self.kind().expect_file()?;
        self.content.ok_or_else(|| Errno::EISDIR.into())
    }
}

/// What a version shares with those that differ from it only in name, mode or times.
pub(crate) fn origin(version: &Version) -> Option<i64> {
    match &version.to_bytes()[..] {
        [VERSION_FORMAT, rest @ ..] if rest.len() == 16 => {
            rest.first_chunk().copied().map(i64::from_be_bytes)
        }
        // A proxy's own name for a delayed write.
        token if token.len() == 16 => Some(ContentId::of(version).0.cast_signed()),
        _ => None,
    }
}

impl Connection {
    /// `None` if the directory exists and the name does not. Fails unless `term` is the present one.
    pub(crate) async fn find(&mut self, term: u64, path: &RemotePath) -> Result<Option<Node>> {
        let sql = "WITH RECURSIVE walk AS (
                SELECT 0 AS depth, * FROM nodes WHERE id = 0
                UNION ALL
                SELECT depth + 1, next.* FROM walk, LATERAL (
                    SELECT * FROM nodes
                    WHERE parent = walk.id AND name = ($1::bytea[])[depth + 1] LIMIT 1
                ) AS next
            )
            SELECT * FROM walk WHERE EXISTS (SELECT FROM office WHERE term = $2)
            ORDER BY depth DESC LIMIT 1";
        let names: Vec<_> =
            path.as_bytes().split(|&byte| byte == b'/').filter(|it| !it.is_empty()).collect();
        let row = self.first(sql, &[&names, &(term as i64)]).await?;
        let row = row.ok_or_else(larder_server::deposed)?;
        let (last, missing) = (Node::of(&row), names.len() - row.get::<_, i32>("depth") as usize);
        if missing == 0 {
            return Ok(Some(last));
        }
        last.expect_directory(&path.ancestors().nth(missing).unwrap_or_default())?;
        if missing == 1 { Ok(None) } else { Err(Errno::ENOENT.into()) }
    }

    pub(crate) async fn directory(&mut self, term: u64, path: &RemotePath) -> Result<Node> {
        self.find(term, path).await?.ok_or(Errno::ENOENT)?.expect_directory(path)
    }

    /// All paths of the entry with this identity.
    pub(crate) async fn paths_of(&mut self, identity: i64) -> Result<Vec<RemotePath>> {
        let sql = "WITH RECURSIVE climb AS (
                SELECT parent, name AS path FROM nodes WHERE id = $1 OR file = $1
                UNION ALL
                SELECT above.parent, above.name || '/'::bytea || path
                FROM climb JOIN nodes AS above ON above.id = climb.parent WHERE climb.parent <> 0
            )
            SELECT path FROM climb WHERE parent = 0";
        let paths =
            self.rows(sql, &[&identity]).await?.into_iter().map(|row| row.get::<_, Vec<u8>>(0));
        // Renames can take a file deeper than any path reaches.
        Ok(paths.filter_map(|path| RemotePath::from_wire(path.into()).ok()).collect())
    }

    /// Whether a row has this id, or has it as its identity.
    pub(crate) async fn is_taken(&mut self, id: i64) -> Result<bool> {
        let sql = "SELECT FROM nodes WHERE id = $1 OR file = $1 LIMIT 1";
        Ok(!self.rows(sql, &[&id]).await?.is_empty())
    }

    /// As it is under one of its names.
    pub(crate) async fn any_name_of(&mut self, node: &Node) -> Result<Option<Node>> {
        let sql = "SELECT * FROM nodes WHERE file = $1 LIMIT 1 FOR NO KEY UPDATE";
        Ok(self.first(sql, &[&node.file]).await?.as_ref().map(Node::of))
    }

    /// The root has no place; `at_root` is the error for it.
    pub(crate) async fn place(
        &mut self,
        term: u64,
        path: &RemotePath,
        at_root: Errno,
    ) -> Result<Place> {
        let (parent, name) = path.split().ok_or(at_root)?;
        let parent = self.directory(term, &parent).await?;
        let group = parent.owner.gid.filter(|_| parent.mode & AttributeUpdate::SETGID != 0);
        Ok(Place { parent: parent.id, name, group })
    }

    /// The entries after `name`, in the order of their bytes.
    pub(crate) async fn page(&mut self, directory: i64, after: &[u8]) -> Result<Vec<Entry>> {
        let sql = "SELECT * FROM nodes WHERE parent = $1 AND name > $2 ORDER BY name LIMIT $3";
        let rows = self.rows(sql, &[&directory, &after, &(PAGE_ENTRIES as i64)]).await?;
        let entry = |row: &Row| {
            let name = Name::new(row.get("name")).map_err(damaged)?;
            Ok(Entry { name, attributes: Node::of(row).attributes() })
        };
        rows.iter().map(entry).collect()
    }

    pub(crate) async fn is_empty(&mut self, directory: i64) -> Result<bool> {
        let sql = "SELECT FROM nodes WHERE parent = $1 LIMIT 1";
        Ok(self.rows(sql, &[&directory]).await?.is_empty())
    }

    /// Gives a directory a new mtime, and with that locks its entries against other changes.
    pub(crate) async fn touch(&mut self, directory: i64, now: Timestamp, stamp: i64) -> Result<()> {
        let sql = "UPDATE nodes SET modified_seconds = $2, modified_nanos = $3,
            changed_seconds = $2, changed_nanos = $3, stamp = $4 WHERE id = $1";
        self.run(sql, &[&directory, &now.seconds(), &(now.nanos() as i32), &stamp]).await
    }

    /// For the link count of a directory that has been touched.
    pub(crate) async fn count_subdirectory(&mut self, place: &Place, step: i64) -> Result<()> {
        let sql = "UPDATE nodes SET subdirectories = subdirectories + $2 WHERE id = $1";
        self.run(sql, &[&place.parent, &step]).await
    }

    pub(crate) async fn at(&mut self, place: &Place) -> Result<Option<Node>> {
        let sql = "SELECT * FROM nodes WHERE parent = $1 AND name = $2 FOR NO KEY UPDATE";
        Ok(self.first(sql, &[&place.parent, &place.name.as_bytes()]).await?.as_ref().map(Node::of))
    }

    /// As it is once nobody else is changing it.
    pub(crate) async fn lock(&mut self, id: i64) -> Result<Option<Node>> {
        let sql = "SELECT * FROM nodes WHERE id = $1 FOR NO KEY UPDATE";
        Ok(self.first(sql, &[&id]).await?.as_ref().map(Node::of))
    }

    /// Makes or overwrites the node's row. Without a `place`, it stays where it is. Its other names get
    /// the same attributes.
    pub(crate) async fn save(&mut self, place: Option<&Place>, node: &Node) -> Result<()> {
        let sql = "INSERT INTO nodes AS old
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, 0, $15, $16, $17, $18, $19, $20, $21)
            ON CONFLICT (id) DO UPDATE SET
                parent = coalesce($2, old.parent),
                name = CASE WHEN $2 IS NULL THEN old.name ELSE $3 END,
                mode = $7, accessed_seconds = $8, accessed_nanos = $9, modified_seconds = $10,
                modified_nanos = $11, changed_seconds = $12, changed_nanos = $13, stamp = $14,
                uid = $16, gid = $17, xattrs = $18, file = $19, links = $20";
        let (parent, name) =
            (place.map(|it| it.parent), place.map_or(&[][..], |it| it.name.as_bytes()));
        let (target, size, mode) = (node.target.as_deref(), node.size as i64, node.mode as i32);
        let [a, m, c] = [node.accessed, node.modified, node.changed]
            .map(|it| (it.seconds(), it.nanos() as i32));
        let special = node.special.map(|kind| wire::Kind::from(kind) as i32);
        let [uid, gid] = [node.owner.uid, node.owner.gid].map(|id| i64::from(id.unwrap_or(0)));
        let xattrs = wire::Attributes { xattrs: node.xattrs.clone().into(), ..Default::default() };
        let xattrs = Some(xattrs.encode_to_vec()).filter(|it| !it.is_empty());
        let (Node { id, content, stamp, file, .. }, links) = (node, node.links.cast_signed());
        self.run(
            sql,
            &[
                id,
                &parent,
                &name,
                content,
                &target,
                &size,
                &mode,
                &a.0,
                &a.1,
                &m.0,
                &m.1,
                &c.0,
                &c.1,
                stamp,
                &special,
                &uid,
                &gid,
                &xattrs,
                file,
                &links,
                &(node.holes as i64),
            ],
        )
        .await?;
        if file.is_none() {
            return Ok(());
        }
        let sql = "UPDATE nodes SET content = it.content, size = it.size, holes = it.holes,
                mode = it.mode,
                accessed_seconds = it.accessed_seconds, accessed_nanos = it.accessed_nanos,
                modified_seconds = it.modified_seconds, modified_nanos = it.modified_nanos,
                changed_seconds = it.changed_seconds, changed_nanos = it.changed_nanos,
                stamp = it.stamp, uid = it.uid, gid = it.gid, xattrs = it.xattrs, links = it.links
            FROM nodes AS it WHERE it.id = $1 AND nodes.file = it.file AND nodes.id <> it.id";
        self.run(sql, &[id]).await
    }

    /// Until the node is saved at a place, in this transaction.
    pub(crate) async fn free_name_of(&mut self, node: &Node) -> Result<()> {
        self.run("UPDATE nodes SET name = '' WHERE id = $1", &[&node.id]).await
    }

    pub(crate) async fn delete(&mut self, node: &Node) -> Result<()> {
        self.run("DELETE FROM nodes WHERE id = $1", &[&node.id]).await
    }
}
