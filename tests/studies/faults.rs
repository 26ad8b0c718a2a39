//! Both state machines under seeded drops, duplicates, delays and restarts, on virtual time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cokg::Study;
use cokg_agent::{Outcome, Settings, Site, Step, Store};
use cokg_common::protocol::SiteName;
use cokg_common::random::{Generator, generator};
use cokg_common::study::Goal;
use cokg_common::wire::v1;
use cokg_server::planning::Round;
use cokg_server::rounds::{Coordinator, Ledger};
use rand::RngExt;
use rayon::prelude::*;

#[derive(Clone)]
enum Event {
    /// A site with no reply makes its call again.
    Timer,
    Join,
    Next(v1::Progress),
    Report(Box<v1::ReportRequest>),
    Joined(v1::JoinResponse),
    Instructed(v1::NextResponse),
    NotJoined,
    /// An evaluation ends, if the process with this life still runs.
    Evaluated(u32),
    Planned(u32, Box<Round>),
    RestartSite,
    RestartCoordinator,
}

#[derive(Default)]
struct Machine {
    site: Option<Site>,
    life: u32,
    joined: bool,
    evaluating: bool,
    done: bool,
    /// Every evaluation that finished, with its round.
    finished: Vec<(Option<u32>, f64)>,
}

struct World {
    rng: Generator,
    now: u64,
    /// By time and then by order of arrival, each with its site.
    events: BTreeMap<(u64, u64), (usize, Event)>,
    scheduled: u64,
    loss: f64,
    study: Arc<Study>,
    coordinator: Coordinator,
    coordinator_life: u32,
    disk: String,
    machines: Vec<Machine>,
    /// Every point that was ever sent for a site and round.
    assigned: BTreeMap<(usize, u32), Vec<f64>>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = generator(seed, "faults", 0);
        let pace = ["", "quorum = 1", "quorum = 2\ngrace = '3s'", "deadline = '8s'"]
            [rng.random_range(0..4)];
        let space = "parameter = [{ name = 'x', type = 'int', low = 1, high = 6 }]";
        let study =
            format!("goal = 'minimize'\nagents = 3\nrounds = 4\nwarmup = 1\n{pace}\n{space}");
        let study: Arc<Study> = Arc::new(study.parse().unwrap());
        let ledger = Ledger::new(&study, "test".into());
        let machine = |_| {
            let site =
                Site::open(Store::in_memory().unwrap(), Settings::default().predictable(seed));
            Machine { site: site.ok(), ..Machine::default() }
        };
        let mut world = Self {
            disk: serde_json::to_string(&ledger).unwrap(),
            coordinator: Coordinator::new(study.clone(), ledger).unwrap(),
            machines: (0..3).map(machine).collect(),
            loss: rng.random_range(0.0..0.35),
            rng,
            study,
            now: 0,
            events: BTreeMap::new(),
            scheduled: 0,
            coordinator_life: 0,
            assigned: BTreeMap::new(),
        };
        for site in 0..3 {
            world.within(2000, site, Event::Timer);
            for event in [Event::RestartSite, Event::RestartSite, Event::RestartCoordinator] {
                world.within(30_000, site, event);
            }
        }
        world
    }

    fn within(&mut self, milliseconds: u64, site: usize, event: Event) {
        self.scheduled += 1;
        self.events.insert(
            (self.now + self.rng.random_range(1..=milliseconds), self.scheduled),
            (site, event),
        );
    }

    fn send(&mut self, site: usize, message: Event) {
        for _ in 0..1 + u8::from(self.rng.random_bool(0.15)) {
            let delay = if self.rng.random_bool(0.1) { 15_000 } else { 100 };
            if !self.rng.random_bool(self.loss) {
                self.within(delay, site, message.clone());
            }
        }
    }

    fn at_coordinator(&mut self, site: usize, event: Event) {
        let name = SiteName::numbered(site);
        let reply = match event {
            Event::Join => Some(Event::Joined(self.coordinator.join(&name).unwrap())),
            Event::Next(progress) => Some(
                self.coordinator
                    .next(&name, progress)
                    .map_or(Event::NotJoined, |i| Event::Instructed(i.to_wire(Goal::Minimize))),
            ),
            Event::Report(report) => {
                self.coordinator.report(&name, *report).map(|()| None).unwrap()
            }
            Event::Planned(life, round) if life == self.coordinator_life => {
                self.coordinator.planned(round.plan());
                None
            }
            Event::RestartCoordinator => {
                self.coordinator =
                    Coordinator::new(self.study.clone(), serde_json::from_str(&self.disk).unwrap())
                        .unwrap();
                self.coordinator_life += 1;
                None
            }
            _ => None,
        };
        let effects = self.coordinator.advance(Duration::from_millis(self.now));
        if effects.store {
            self.disk = serde_json::to_string(self.coordinator.ledger()).unwrap();
        }
        if let Some(round) = effects.plan {
            self.within(1500, site, Event::Planned(self.coordinator_life, Box::new(round)));
        }
        reply.into_iter().for_each(|reply| self.send(site, reply));
    }

    fn at_site(&mut self, index: usize, event: Event) {
        let machine = &mut self.machines[index];
        let mut site = machine.site.take().unwrap();
        let (mut message, is_timer) = (None, matches!(event, Event::Timer));
        match event {
            Event::Timer if !machine.joined => message = Some(Event::Join),
            Event::Timer if !site.is_warming_up() => message = Some(Event::Next(site.progress())),
            Event::Joined(response) => {
                machine.joined = site.joined(response).map(|()| true).unwrap()
            }
            Event::NotJoined => machine.joined = false,
            Event::Instructed(response) => match site.follow(response).unwrap() {
                Step::Report(report) => message = Some(Event::Report(report)),
                Step::Offered(assignment) => {
                    let first = self
                        .assigned
                        .entry((index, assignment.round))
                        .or_insert(assignment.point.clone());
                    assert_eq!(*first, assignment.point, "an assignment changed after it was sent");
                    site.take(assignment).unwrap();
                }
                Step::Done(_) => machine.done = true,
                Step::Wait { .. } => {}
            },
            Event::Evaluated(life) if life == machine.life => {
                let (task, value) =
                    (site.task().unwrap().unwrap(), self.rng.random_range(1.0..2.0));
                site.finish(Outcome::value(value), &[]).unwrap();
                machine.finished.push((task.round, value));
                machine.evaluating = false;
            }
            Event::RestartSite => {
                site = Site::open(site.close(), Settings::default().predictable(self.rng.random()))
                    .unwrap();
                (machine.life, machine.joined, machine.evaluating) =
                    (machine.life + 1, false, false);
            }
            _ => {}
        }
        let starts = machine.joined
            && !machine.evaluating
            && !machine.done
            && site.task().unwrap().is_some();
        machine.evaluating |= starts;
        machine.site = Some(site);
        let (life, done) = (machine.life, machine.done);
        if starts {
            self.within([1000, 2000, 10_000][index], index, Event::Evaluated(life));
        }
        if is_timer && !done {
            self.within(1500, index, Event::Timer);
        }
        message.into_iter().for_each(|message| self.send(index, message));
    }

    fn run(&mut self) {
        while let Some(((now, _), (site, event))) = self.events.pop_first() {
            assert!(now < 3_600_000, "the study did not end: {:?}", self.coordinator.status());
            self.now = now;
            match event {
                Event::Join
                | Event::Next(_)
                | Event::Report(_)
                | Event::Planned(..)
                | Event::RestartCoordinator => {
                    self.at_coordinator(site, event);
                }
                _ => self.at_site(site, event),
            }
        }
    }

    fn check(mut self) {
        let answer = self.coordinator.answer().expect("the study should be done");
        assert_eq!(answer.rounds, 4);
        let patient = self.study.pace == Default::default();
        for machine in &mut self.machines {
            let site =
                Site::open(machine.site.take().unwrap().close(), Settings::default()).unwrap();
            let table = site.export(false).unwrap();
            let stored = table
                .lines()
                .skip(1)
                .map(|row| row.split_once(',').unwrap().1.parse::<f64>().unwrap());
            assert!(
                stored.eq(machine.finished.iter().map(|(_, value)| *value)),
                "a result was lost or doubled"
            );
            let rounds: Vec<_> = machine.finished.iter().map(|(round, _)| *round).collect();
            assert!(rounds.is_sorted_by(|a, b| a < b), "a point was evaluated twice: {rounds:?}");
            assert!(machine.done && (!patient || rounds.len() == 5), "{rounds:?}");
            assert_eq!(site.status().answer.as_ref(), Some(answer));
        }
    }
}

#[test]
fn a_thousand_fault_schedules_lose_nothing_count_nothing_twice_and_end() {
    (0..1000).into_par_iter().for_each(|seed| {
        let outcome = std::panic::catch_unwind(|| {
            let mut world = World::new(seed);
            world.run();
            world.check();
        });
        assert!(outcome.is_ok(), "schedule {seed} failed");
    });
}
