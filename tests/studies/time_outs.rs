//! Time-outs of half a minute, over real sockets but on a clock that the test moves.

use std::io::{ErrorKind, Read};
use std::net::TcpStream;
use std::sync::mpsc;
use std::time::Duration;

use cokg::{CancellationToken, SiteName, Study, Values};
use cokg_agent::{Connection, Settings, Site, Store};
use cokg_common::wire::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use cokg_server::authority::Authority;
use cokg_server::page::PageFlags;
use cokg_server::service::{Options, Server};

use crate::harness::*;

/// Moves the clock in small steps, with a real moment after each for the sockets.
async fn let_pass(time: Duration) {
    const STEP: Duration = Duration::from_millis(250);
    for _ in 0..time.div_duration_f64(STEP) as u32 {
        tokio::time::advance(STEP).await;
        tokio::task::spawn_blocking(|| std::thread::sleep(Duration::from_millis(2))).await.unwrap();
    }
}

/// Runs a study whose only evaluation lasts as long as `meanwhile`, which is given the coordinator's
/// address. The site must get its answer without ever joining again.
async fn during_an_evaluation(is_secure: bool, meanwhile: impl AsyncFnOnce(&str)) {
    // A paused clock jumps ahead whenever all tasks wait, unless a blocking one is running.
    let (_holds_the_clock, held) = mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || held.recv());

    let lab = Lab::new("agents = 1\nrounds = 1\nwarmup = 0");
    lab.start("cokg-server init hub --host 127.0.0.1").text();
    lab.start("cokg-server invite hub a").text();
    let authority = is_secure.then(|| Authority::open(&lab.path("hub")).unwrap());
    let (study, store) = (
        Study::load(&lab.path("study.toml")).unwrap(),
        cokg_server::store::Store::in_memory().unwrap(),
    );
    let server = Server::bind(study, store, ([127, 0, 0, 1], 0).into(), authority).await.unwrap();
    let (address, stop) = (server.address().to_string(), CancellationToken::new());
    tokio::spawn(server.run(Options::local(PageFlags::none()), stop.clone(), |_| ()));

    let connection = match is_secure {
        true => Connection::from_kit_file(&lab.path("hub/a.kit"), Some(&address)),
        false => Connection::insecure(&address, SiteName::numbered(1)),
    };
    let (begins, mut has_begun) = tokio::sync::mpsc::unbounded_channel();
    let (ends, may_end) = mpsc::channel::<()>();
    let objective = move |_: &Values| {
        begins.send(()).unwrap();
        may_end.recv().map_or(f64::NAN, |()| 1.0)
    };
    let site = Site::open(Store::open(&lab.path("a")).unwrap(), Settings::default()).unwrap();
    let (answer, ()) =
        tokio::join!(cokg_agent::run(site, connection.unwrap(), objective, stop), async {
            has_begun.recv().await;
            meanwhile(&address).await;
            assert_eq!(lab.read("a/sent.jsonl").matches(r#""join""#).count(), 1);
            ends.send(()).unwrap();
        });
    assert_eq!((answer.unwrap().0.rounds, lab.records("a").len()), (1, 1));
    assert_eq!(lab.read("a/sent.jsonl").matches(r#""join""#).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_evaluation_may_outlast_every_idle_time_out() {
    during_an_evaluation(true, async |_| {
        let_pass(2 * (KEEPALIVE_INTERVAL + KEEPALIVE_TIMEOUT)).await
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_stranger_times_out_and_a_site_does_not() {
    during_an_evaluation(false, async |address| {
        // HTTP/2's own pings start only after a preface, which this never sends.
        let mut stranger = TcpStream::connect(address).unwrap();
        stranger.set_nonblocking(true).unwrap();
        let mut is_closed = || {
            !stranger
                .read_to_end(&mut Vec::new())
                .is_err_and(|at| at.kind() == ErrorKind::WouldBlock)
        };
        let_pass(Duration::from_secs(25)).await;
        assert!(!is_closed());
        for _ in 0..120 {
            let_pass(Duration::from_secs(1)).await;
            if is_closed() {
                return;
            }
        }
        panic!("the stranger was never cut off");
    })
    .await;
}
