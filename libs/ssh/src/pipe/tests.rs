//! Two ends of a pipe across a modelled link, on paused time.

use tokio::io::{AsyncReadExt, BufReader, duplex};
use tokio::time::sleep_until;

use super::*;

/// One direction. Its buffer has no limit, so only the window keeps the queue short.
fn link(bytes_per_second: f64, delay: Duration) -> (DuplexStream, BufReader<DuplexStream>) {
    let ((entry, mut input), (mut output, exit)) = (duplex(BUFFER_BYTES), duplex(BUFFER_BYTES));
    let (queue, mut queued) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        let (mut free_at, mut packet) = (Instant::now(), vec![0; 16 << 10]);
        while let Ok(length @ 1..) = input.read(&mut packet).await {
            free_at = free_at.max(Instant::now())
                + Duration::from_secs_f64(length as f64 / bytes_per_second);
            let _ = queue.send((free_at + delay, packet[..length].to_vec()));
        }
    });
    tokio::spawn(async move {
        while let Some((due, packet)) = queued.recv().await {
            sleep_until(due).await;
            let _ = output.write_all(&packet).await;
        }
    });
    (entry, BufReader::new(exit))
}

/// The far end echoes `echo`, sends without end for `flood`, and refuses the rest.
fn pipe(bytes_per_second: f64, round_trip: Duration) -> Pipe {
    let [(near_out, far_in), (far_out, near_in)] =
        [(); 2].map(|()| link(bytes_per_second, round_trip / 2));
    let (calls, mut called) = mpsc::channel::<Call>(1);
    Pipe::start(far_in, far_out, Some(calls));
    tokio::spawn(async move {
        while let Some(call) = called.recv().await {
            match &call.request[..] {
                b"echo" => {
                    let (to, from) = duplex(BUFFER_BYTES);
                    tokio::spawn(call.accept(tokio::io::join(from, to)));
                }
                b"flood" => drop(tokio::spawn(
                    call.accept(tokio::io::join(tokio::io::repeat(1), tokio::io::sink())),
                )),
                _ => call.refuse("no\nsuch thing"),
            }
        }
    });
    Pipe::start(near_in, near_out, None)
}

#[tokio::test(start_paused = true)]
async fn transfer_fills_the_link_and_small_calls_pass_it() {
    for (megabits, round_trip_ms, seconds) in
        [(2.0, 300, 40), (2.0, 20, 20), (50.0, 100, 5), (400.0, 20, 1)]
    {
        let (rate, round_trip) = (megabits * 125_000.0, Duration::from_millis(round_trip_ms));
        let pipe = pipe(rate, round_trip);
        let (mut bulk, mut small) =
            (pipe.open("flood".into()).await.unwrap(), pipe.open("echo".into()).await.unwrap());
        let mut receive_for = async |seconds| {
            let (mut total, mut buffer) = (0, vec![0; BUFFER_BYTES]);
            let until = Instant::now() + Duration::from_secs(seconds);
            while Instant::now() < until {
                total += bulk.read(&mut buffer).await.unwrap();
            }
            total as f64 / (rate * seconds as f64)
        };
        receive_for(seconds).await;
        let mut slowest = Duration::ZERO;
        let calls = async {
            loop {
                let began = Instant::now();
                small.write_u8(7).await.unwrap();
                assert_eq!(small.read_u8().await.unwrap(), 7);
                slowest = slowest.max(began.elapsed());
            }
        };
        let share = tokio::select! {
            share = receive_for(seconds) => share,
            never = calls => never,
        };
        let case = format!(
            "{megabits} Mbit/s, {round_trip:?}: {share:.2} of the link, calls take {slowest:?}"
        );
        // On the slowest link, the smallest window and the frames beyond it take longer than that.
        let limit = round_trip.mul_f64(1.8).max(Duration::from_secs_f64(28e3 / rate));
        assert!(share > 0.95 && !slowest.is_zero() && slowest < limit, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn streams_keep_their_own_bytes_in_order() {
    let pipe = pipe(5e6, Duration::from_millis(20));
    let mut echoes = tokio::task::JoinSet::new();
    for seed in 0..8 {
        let (mut from, mut to) = tokio::io::split(pipe.open("echo".into()).await.unwrap());
        let mut random = fastrand::Rng::with_seed(seed);
        let mut sent = vec![0; random.usize(..1 << 20)];
        random.fill(&mut sent);
        echoes.spawn(async move {
            let mut received = vec![0; sent.len()];
            tokio::try_join!(to.write_all(&sent), from.read_exact(&mut received)).unwrap();
            received == sent
        });
    }
    assert_eq!(echoes.join_all().await, [true; 8]);
}

#[tokio::test(start_paused = true)]
async fn refusal_has_its_reason_and_the_end_reaches_every_stream() {
    let pipe = pipe(5e6, Duration::from_millis(20));
    let refusal = pipe.open("other".into()).await.unwrap_err().to_string();
    assert!(
        refusal.ends_with("such thing") && !refusal.contains('\n') && pipe.is_unused(),
        "{refusal}"
    );
    let mut stream = pipe.open("echo".into()).await.unwrap();
    pipe.end(io::ErrorKind::TimedOut.into());
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(pipe.open("echo".into()).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
}

#[tokio::test]
async fn noise_is_skipped_between_frames_and_never_taken_for_data() {
    let frames = [1, 2, 3].map(|stream| Frame { kind: Kind::Data, stream, payload: "soup".into() });
    let mut clean = BytesMut::new();
    (0..).zip(&frames).for_each(|(number, frame)| frame.write_to(&mut clean, number));
    for at in 0..clean.len() {
        let noisy = [&clean[..at], b"You have mail.\n", &clean[at..]].concat();
        let (mut from, mut read) = (&noisy[..], Vec::new());
        while let Ok(frame) = Frame::read(&mut from, read.len() as u64).await {
            read.push(frame);
        }
        let frame_bytes = clean.len() / frames.len();
        assert_eq!(
            read,
            frames[..if at % frame_bytes == 0 { 3 } else { at / frame_bytes }],
            "at {at}"
        );
    }
}
