//! The true time, the dice, and the alarms that say which machine runs next.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::ops::RangeInclusive;
use std::task::{Poll, Waker};

pub(crate) use larder_leases::Millis;

/// A machine: the server's, or from 1 on that of a proxy.
pub(crate) type Host = usize;
pub(crate) const SERVER: Host = 0;

/// Orders all events, also within a millisecond.
pub(crate) type Moment = u64;

struct Kernel {
    now: Millis,
    moment: Moment,
    running: Host,
    rng: fastrand::Rng,
    alarms: BTreeMap<(Millis, Moment), (Host, Waker)>,
}

thread_local! {
    static KERNEL: RefCell<Kernel> = const {
        RefCell::new(Kernel {
            now: 0,
            moment: 0,
            running: SERVER,
            rng: fastrand::Rng::with_seed(0),
            alarms: BTreeMap::new(),
        })
    };
}

pub(crate) fn seed(seed: u64) {
    KERNEL.with_borrow_mut(|it| it.rng.seed(seed));
}

pub(crate) fn between(range: RangeInclusive<u64>) -> u64 {
    KERNEL.with_borrow_mut(|it| it.rng.u64(range))
}

pub(crate) fn one_in(times: u64) -> bool {
    between(1..=times) == 1
}

pub(crate) fn pick<T: Clone>(choices: &[T]) -> T {
    choices[between(0..=choices.len() as u64 - 1) as usize].clone()
}

pub(crate) fn now() -> Millis {
    KERNEL.with_borrow(|it| it.now)
}

/// Later than any before.
pub(crate) fn moment() -> Moment {
    KERNEL.with_borrow_mut(|it| {
        it.moment += 1;
        it.moment
    })
}

pub(crate) fn running() -> Host {
    KERNEL.with_borrow(|it| it.running)
}

pub(crate) fn switch_to(host: Host) {
    KERNEL.with_borrow_mut(|it| it.running = host);
}

pub(crate) fn wake_at(time: Millis, host: Host, waker: Waker) {
    let key = (time.max(now()), moment());
    KERNEL.with_borrow_mut(|it| it.alarms.insert(key, (host, waker)));
}

/// Moves the time to the next alarm and rings it, or to `limit` if that comes first.
pub(crate) fn advance(limit: Millis) -> Option<Host> {
    let (host, waker) = KERNEL.with_borrow_mut(|it| {
        let next = it.alarms.first_entry().filter(|next| next.key().0 <= limit);
        it.now = it.now.max(next.as_ref().map_or(limit, |next| next.key().0));
        next.map(|next| next.remove())
    })?;
    waker.wake();
    Some(host)
}

/// Exact, unlike Tokio's timers, which ring when their machine next runs.
pub(crate) async fn sleep(time: Millis) {
    let (until, mut is_set) = (now() + time, false);
    poll_fn(|context| {
        if now() >= until {
            return Poll::Ready(());
        }
        if !std::mem::replace(&mut is_set, true) {
            wake_at(until, running(), context.waker().clone());
        }
        Poll::Pending
    })
    .await;
}

/// The time that a disk takes: mostly none, sometimes enough for a message or a fault to come first.
pub(crate) async fn wait_for_disk() {
    match between(0..=15) {
        0 => sleep(between(1..=8)).await,
        1 | 2 => tokio::task::yield_now().await,
        _ => {}
    }
}
