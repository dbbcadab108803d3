//! What goes wrong during a run. Each fault tells the history which promises it suspends.

use std::fs;

use crate::history::{Answer, Call, Close, Manner};
use crate::kernel::{self, Host, Millis, SERVER, between, now, one_in, pick};
use crate::machine::disk::objects_in;
use crate::machine::network::{self, Direction};
use crate::store::{Edit, Memory};
use crate::text::{Text, bytes_of};
use crate::trace::{fail, note, reach};
use crate::workload::{Job, Workload};
use crate::world::World;

/// What a power cut may take of a proxy's running time.
const AT_RISK_MS: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    Cut,
    /// For a part of a term.
    Hiccup,
    KillProxy,
    KillServer,
    CutServersPower,
    FailFlush,
    /// The next three outlast a lease.
    Partition,
    Suspend,
    LoseProxy,
    CutProxysPower,
    DamageLog,
    HideCache,
    FillServer,
    EditDirectly,
    ServeAnotherExport,
}

/// How a fault ends.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Cure {
    Start(Host),
    ShowCache(Host),
    MakeRoom,
    /// It ends by itself.
    Wait,
}

#[derive(Default)]
pub(crate) struct Faults {
    cures: Vec<(Millis, Cure)>,
    /// The times in which a proxy could not sync its log.
    standstills: Vec<(Host, Millis, Millis)>,
}

impl Fault {
    /// Programs must notice nothing of these but delays and failed calls.
    pub(crate) const HARMLESS: &[Self] = &[
        Self::Cut,
        Self::Hiccup,
        Self::KillProxy,
        Self::KillServer,
        Self::CutServersPower,
        Self::FailFlush,
    ];
    pub(crate) const HARMFUL: &[Self] = &[
        Self::Partition,
        Self::Partition,
        Self::Suspend,
        Self::LoseProxy,
        Self::CutProxysPower,
        Self::DamageLog,
        Self::HideCache,
        Self::FillServer,
        Self::EditDirectly,
        Self::ServeAnotherExport,
    ];
}

impl Faults {
    pub(crate) fn strike(&mut self, world: &mut World, fault: Fault) {
        let hosts = Vec::from_iter(world.proxies());
        let host = hosts.iter().copied().find(|it| world.nodes[*it].has_unsent() && !one_in(4));
        let host = host.unwrap_or_else(|| pick(&hosts));
        let term = world.workload.lock().plan.term;
        let (short, long) = (between(0..=term / 4), between(term * 3 / 4..=term * 2));
        kernel::switch_to(SERVER);
        note!("FAULT {fault:?}, for proxy {host}");
        world.workload.lock().history.has_faults = true;
        match fault {
            Fault::Cut => network::cut(host, 0..=100),
            Fault::Hiccup => self.stall(host, short),
            Fault::Partition => self.stall(host, long),
            Fault::KillProxy => self.kill(world, host, short),
            Fault::LoseProxy => self.kill(world, host, long),
            Fault::KillServer => self.kill(world, SERVER, pick(&[short, short, long])),
            Fault::CutServersPower => {
                network::cut(SERVER, 0..=500);
                self.kill(world, SERVER, short);
                world.export.crash(true);
            }
            Fault::FailFlush => world.export.lock().fails_flush = true,
            Fault::Suspend => {
                let host = pick(&[host, host, SERVER]);
                world.nodes[host].paused_until = now() + long;
                self.stand_still(host, long, Cure::Wait);
            }
            Fault::CutProxysPower => self.cut_power(world, host, pick(&[short, long])),
            Fault::DamageLog => self.damage_log(world, host, short),
            Fault::HideCache => self.hide_cache(world, host, short),
            Fault::FillServer => {
                world.export.lock().is_full = true;
                // Others must not wait for ever for what does not fit.
                world.workload.lock().history.expose();
                self.cures.push((now() + pick(&[short, long]), Cure::MakeRoom));
            }
            Fault::EditDirectly => edit_directly(world),
            Fault::ServeAnotherExport => self.serve_another(world, host),
        }
    }

    /// Ends the faults whose time is up.
    pub(crate) fn heal(&mut self, world: &mut World) {
        for (_, cure) in Vec::from_iter(self.cures.extract_if(.., |(at, _)| *at <= now())) {
            match cure {
                Cure::Start(host) => world.start(host),
                Cure::ShowCache(host) => show_cache(world, host),
                Cure::MakeRoom => world.export.lock().is_full = false,
                Cure::Wait => {}
            }
        }
    }

    pub(crate) fn are_over(&self) -> bool {
        self.cures.is_empty()
    }

    fn stall(&mut self, host: Host, time: Millis) {
        use Direction::{ToProxy, ToServer};
        for direction in pick(&[&[ToServer][..], &[ToProxy], &[ToServer, ToProxy]]) {
            network::stall(host, *direction, time);
        }
        self.cures.push((now() + time, Cure::Wait));
    }

    fn stand_still(&mut self, host: Host, time: Millis, cure: Cure) {
        self.standstills.push((host, now(), now() + time));
        self.cures.push((now() + time, cure));
    }

    fn kill(&mut self, world: &mut World, host: Host, time: Millis) {
        reach(if host == SERVER { "servers killed" } else { "proxies killed" });
        world.kill(host);
        match host {
            SERVER => world.export.crash(false),
            proxy => {
                show_cache(world, proxy);
                world.workload.lock().history.note_kill(proxy);
            }
        }
        self.stand_still(host, time, Cure::Start(host));
    }

    fn cut_power(&mut self, world: &mut World, host: Host, time: Millis) {
        let mut since = now().saturating_sub(AT_RISK_MS);
        for (_, from, to) in self.standstills.iter().rev().filter(|it| it.0 == host) {
            since = if *to >= since { since.min(from.saturating_sub(AT_RISK_MS)) } else { since };
        }
        network::cut(host, 0..=3000);
        self.kill(world, host, time);
        let (node, history) = (&world.nodes[host], &mut world.workload.lock().history);
        history.power_cuts.push((host, since..=now()));
        history.disturb();
        if objects_in(&node.cache).exists() {
            node.machine.disk.borrow_mut().cut_power(&node.cache).expect("the cache is there");
        }
        node.machine.reboot();
    }

    fn damage_log(&mut self, world: &mut World, host: Host, time: Millis) {
        self.kill(world, host, time);
        let node = &world.nodes[host];
        if node.machine.disk.borrow_mut().damage_log(&node.cache).unwrap_or(false) {
            reach("damaged logs");
            let history = &mut world.workload.lock().history;
            history.damages.push((host, kernel::moment()));
            history.disturb();
        }
    }

    fn hide_cache(&mut self, world: &mut World, host: Host, time: Millis) {
        let (node, objects) = (&world.nodes[host], objects_in(&world.nodes[host].cache));
        if node.has_started() && fs::rename(&objects, objects.with_extension("away")).is_ok() {
            reach("unreadable caches");
            // As for a full server.
            world.workload.lock().history.expose();
            self.stand_still(host, time, Cure::ShowCache(host));
        }
    }

    /// No program begins a job meanwhile, so all that could arrive there was meant for the first.
    fn serve_another(&mut self, world: &mut World, host: Host) {
        world.workload.lock().is_held = true;
        if self.are_over() && world.run_until(2000, World::is_quiet) {
            reach("other exports served");
            world.workload.lock().history.expose();
            let other = Memory::new(2);
            world.kill(SERVER);
            world.export.crash(false);
            world.serve(other.clone());
            if one_in(2) {
                world.kill(host);
                world.start(host);
            }
            world.run_for(between(200..=1500));
            if other.lock().changes > 0 {
                fail!("a change has gone to another export: {}", other.lock().volume.tree.bare());
            }
            world.kill(SERVER);
            world.start(SERVER);
            for host in world.proxies() {
                // Each must have heard which export is back, or its programs would see the other.
                world.call(host, 60_000, async |proxy| {
                    while proxy.is_silent(&Default::default()).await {
                        kernel::sleep(50).await;
                    }
                });
            }
        }
        world.workload.lock().is_held = false;
    }
}

fn show_cache(world: &World, host: Host) {
    let objects = objects_in(&world.nodes[host].cache);
    let _ = fs::rename(objects.with_extension("away"), objects);
}

/// As a program on the server, which no lease holds up.
pub(crate) fn edit_directly(world: &World) {
    let job = pick(&[Job::Write, Job::Append, pick(Job::CHANGING)]);
    world.workload.lock().history.disturb();
    edit(world, job);
}

pub(crate) fn edit(world: &World, job: Job) {
    kernel::switch_to(SERVER);
    larder_proto::machine::simulate(world.nodes[SERVER].machine.clone());
    let workload: &mut Workload = &mut world.workload.lock();
    let path = workload.path_for(job);
    let (edit, call) = match workload.change_for(job, path.clone()) {
        Some(change) => (Edit::Change(change.clone()), Call::Change(change)),
        None => {
            let write = workload.history.next_write();
            let bytes = bytes_of(write, 0);
            let text = Text::of(&bytes);
            let (edit, manner) = match job {
                Job::Append => (Edit::Append(path.clone(), bytes), Manner::Append),
                _ => (Edit::Replace(path.clone(), bytes), Manner::Replace),
            };
            (
                edit,
                Call::Close(Close { path, write, added: text.clone(), text, mode: 0o644, manner }),
            )
        }
    };
    let number = workload.history.begin(call.clone());
    let edited = world.export.edit(&edit).inspect(|()| workload.learn(&call));
    workload
        .history
        .end(number, edited.map_or_else(|it| Answer::Failed(it.errno()), |()| Answer::Done));
}
