//! One run: programs work while faults strike, then all heals, and the checks judge what is left.

use std::path::Path;

use crate::check;
use crate::faults::{self, Fault, Faults};
use crate::history::{Answer, Call};
use crate::kernel::{self, Host, Millis, SERVER, between, now, pick};
use crate::machine::network::STRAGGLING_MS;
use crate::plan::Plan;
use crate::program::Program;
use crate::trace::{fail, note};
use crate::workload::{Job, Workload};
use crate::world::World;

/// Far more than all of Larder's timeouts in a row. What takes longer hangs.
const PATIENCE_MS: Millis = 120_000;
/// With more, programs would hardly get anything done.
const FAULTS_MAX: u64 = 8;

/// With faults in `only`, no others strike. Returns the world as it stands, since taking it down would only cost time.
pub(crate) fn run(seed: u64, only: Vec<Fault>, folder: &Path) -> World {
    kernel::seed(seed);
    let mut plan = Plan::new();
    if !only.is_empty() {
        plan.faults = only;
    }
    note!("{plan:?}");
    let mut world = World::new(Workload::new(plan), folder);
    play(&mut world);
    world
}

fn play(world: &mut World) {
    for _ in 0..between(0..=10) {
        faults::edit(world, pick(&[Job::MakeDirectory, Job::Write]));
    }
    (SERVER..world.nodes.len()).for_each(|host| world.start(host));
    work(world);
    let reports = Vec::from_iter(world.proxies().map(|host| (host, sync(world, host))));
    compare_views(world);
    kernel::switch_to(SERVER);
    let (volume, Workload { history, plan, .. }) =
        (&world.export.lock().volume, &mut *world.workload.lock());
    let number = history.begin(Call::Export);
    history.end(number, Answer::Tree(volume.tree.bare()));
    check::all(history, plan, volume, &reports);
}

/// Until all jobs are done, and all faults are over.
fn work(world: &mut World) {
    let (kinds, every) = {
        let plan = &world.workload.lock().plan;
        (plan.faults.clone(), plan.fault_every)
    };
    let jobs_left = |world: &World| world.workload.lock().jobs_left;
    let (mut faults, mut latest) = (Faults::default(), 0);
    let mut left = if kinds.is_empty() { 0 } else { between(1..=FAULTS_MAX) };
    let (mut due, mut ambush) = (jobs_left(world).saturating_sub(between(1..=2 * every)), None);
    loop {
        let is_done = jobs_left(world) == 0 && world.is_quiet();
        if is_done && faults.are_over() {
            break;
        }
        if now() > latest + PATIENCE_MS {
            fail!("a call hangs");
        }
        world.step();
        faults.heal(world);
        if left == 0 || jobs_left(world) > due {
            continue;
        }
        let (fault, cue) = *ambush.get_or_insert_with(|| (pick(&kinds), Cue::new(world)));
        if cue.has_come(world) || jobs_left(world) + 2 * every < due {
            faults.strike(world, fault);
            (left, latest, ambush) = (left - 1, now(), None);
            due = jobs_left(world).saturating_sub(between(0..=2 * every));
        }
    }
    world.export.lock().fails_flush = false;
    if world.workload.lock().history.calls.iter().any(|it| it.is_in_doubt()) {
        world.run_for(STRAGGLING_MS);
    }
}

/// Returns what the proxy reports once it has nothing unsent.
fn sync(world: &mut World, host: Host) -> Option<String> {
    let limit = now() + PATIENCE_MS;
    loop {
        let synced = world.call(host, PATIENCE_MS, async |proxy| proxy.sync_all().await);
        let error = synced.unwrap_or_else(|| fail!("the sync of proxy {host} hangs")).err();
        note!("the last sync of proxy {host}: {error:?}");
        if !world.nodes[host].has_unsent() {
            return error.map(|error| error.to_string());
        }
        if now() > limit || !world.workload.lock().history.has_faults {
            fail!("proxy {host} cannot send its journal: {error:?}");
        }
        world.run_for(500);
    }
}

fn compare_views(world: &mut World) {
    // Nobody waits for the callbacks about a direct edit.
    if world.workload.lock().history.disturbed.is_some() {
        world.run_for(300);
    }
    let limit = now() + PATIENCE_MS;
    for host in world.proxies() {
        loop {
            let changes = world.export.lock().changes;
            let view = world.call(host, PATIENCE_MS, async |proxy| Program::survey(&proxy).await);
            let export = world.export.lock().volume.tree.bare();
            match view.unwrap_or_else(|| fail!("a read through proxy {host} hangs")) {
                // A call that its program has given up on may be applied at last.
                _ if changes != world.export.lock().changes => {}
                Ok(view) if view == export => break,
                Ok(view) => fail!("proxy {host} shows {view}\nand the export has {export}"),
                Err(error) if error.is(larder_proto::Errno::EHOSTUNREACH) && now() < limit => {
                    world.run_for(500);
                }
                Err(error) => fail!("proxy {host} cannot read the tree: {error}"),
            }
        }
    }
}

/// What a fault waits for, since at most moments it would hit nothing.
#[derive(Clone, Copy)]
enum Cue {
    None,
    /// A proxy has entries that the server lacks.
    Unsent,
    /// The server has made so many changes, and has not answered the last.
    Changes(u64),
}

impl Cue {
    fn new(world: &World) -> Self {
        let changes = Self::Changes(world.export.lock().changes + between(1..=3));
        pick(&[Self::None, Self::Unsent, Self::Unsent, changes, changes])
    }

    fn has_come(self, world: &World) -> bool {
        match self {
            Self::None => true,
            Self::Unsent => world.proxies().any(|host| world.nodes[host].has_unsent()),
            Self::Changes(count) => world.export.lock().changes >= count,
        }
    }
}
