//! What the second release stored and sent must work for ever. Its study has a goal and a limit, batches,
//! a conditional parameter and a site in `surprise` mode. It was saved while round 3 was being evaluated.

use cokg::Study;
use cokg_agent::{Outcome, Settings, Site, Step, Store};
use cokg_common::wire::v1;
use cokg_server::planner::Plan;
use cokg_server::rounds::Ledger;
use serde_json::json;

use crate::harness::*;
use crate::recording::{self, decode, restored, transcript};

const SITES: [&str; 2] = ["open", "private"];

/// The recorded results at a point. Its `y` counts only if it is heated.
fn results(point: &[f64]) -> Outcome {
    let y = if point[1] == 1.0 { point[2] } else { 0.0 };
    let loss = 1.0 + (point[0] - 0.3).powi(2) + (y - 0.6).powi(2);
    Outcome::values([format!("{loss:.12}").parse().unwrap(), point[0]])
}

#[test]
fn saved_folders_open_whole_and_the_study_goes_on_to_its_end() {
    let lab = restored("v2");
    let status = lab.start("cokg-server status --state hub --json").json();
    let best = json!({ "x": 0.286, "heated": "yes", "y": 0.554 });
    assert_eq!((&status["round"], &status["answer"]["best"]), (&json!(4), &best));
    assert_contains(&lab.start("cokg-server report --state hub").text(), "model: cost");
    let export = |site: &str| lab.start(&format!("cokg-agent export --state {site}")).text();
    let ask = |what: &str, site: &str| {
        lab.start(&format!("cokg-agent {what} --state {site} --json")).json()
    };
    let (before, held) = (SITES.map(export), SITES.map(|site| ask("status", site)));
    assert_eq!([&held[0]["privacy"]["mode"], &held[1]["privacy"]["mode"]], ["model", "surprise"]);
    assert_eq!(SITES.map(|site| ask("audit", site)["reports"].clone()), [3, 3]);

    let (server, address) = lab.server("--insecure --exit-when-done");
    let objective = r#"awk -v y={y} 'BEGIN { printf "loss=%.12f cost=%s", 1 + ({x} - 0.3)^2 + (y - 0.6)^2, {x} }'"#;
    let agents = SITES.map(|site| lab.insecure_agent(site, &address, "", objective));
    let answer = server.json();
    assert_eq!(answer["rounds"], 5);
    for (index, agent) in agents.into_iter().enumerate() {
        assert_eq!(for_the_study(agent.json()), answer);
        let after = export(SITES[index]);
        let new: Vec<&str> = after.strip_prefix(&before[index]).unwrap().lines().collect();
        assert_eq!((before[index].lines().count(), new.len()), (1 + 8, 6));
        for (row, entry) in new.iter().zip(held[index]["points"].as_array().unwrap()) {
            assert_eq!(row.split(',').next().unwrap().parse().ok(), entry["point"]["x"].as_f64());
        }
    }
    let spent = ask("status", "private")["spent"].as_array().unwrap().clone();
    assert_eq!(spent.iter().map(|at| at["epsilon"].as_f64().unwrap()).sum::<f64>(), 14.0 * 16.0);
    assert_eq!(ask("audit", "open")["outcomes"]["loss"]["assigned_results"]["count"], 10);
}

fn replay(ledger: impl FnOnce(&Study) -> Ledger, saved: bool) -> Plan {
    recording::first_closed_round("v2", ledger, saved, |_| ()).plan()
}

#[test]
fn a_coordinator_plans_from_what_released_agents_sent() {
    let first = replay(|study| Ledger::new(study, "new".into()), false);
    assert_eq!(first.points.iter().flatten().count(), 4);
    let lab = restored("v2");
    let store = cokg_server::store::Store::open(&lab.path("hub")).unwrap();
    let Plan { answer, points, .. } = replay(|_| store.ledger().unwrap().unwrap(), true);
    // The release gave this answer too. Its point is from round 2, of which the ledger names no site.
    assert_eq!((&answer.point[..], answer.evaluated), (&[0.286, 1.0, 0.554][..], true));
    assert!((answer.predicted + 1.002312).abs() < 1e-4 && answer.chance == Some(1.0), "{answer:?}");
    assert_eq!(points.iter().flatten().count(), 4);
}

#[test]
fn an_agent_answers_a_released_coordinator_as_a_released_agent_did() {
    let lab = restored("v2");
    let mut site =
        Site::open(Store::open(&lab.path("open")).unwrap(), Settings::default()).unwrap();
    let (mut report, mut compared) = (None, 0);
    for call in transcript("v2").iter().filter(|call| call.saved && call.site.as_str() == "open") {
        match &call.method[..] {
            "Join" => site.joined(decode(&call.response)).unwrap(),
            "Next" => {
                let released = decode::<v1::NextRequest>(&call.request).progress.unwrap();
                while site.progress().revision < released.revision {
                    let task = site.task().unwrap().unwrap();
                    site.finish(results(&task.point), &[]).unwrap();
                }
                assert_eq!(site.progress(), released);
                match site.follow(decode(&call.response)).unwrap() {
                    Step::Report(made) => report = Some(made),
                    Step::Offered(batch) => site.take(batch).unwrap(),
                    Step::Wait { .. } | Step::Done(_) => {}
                }
            }
            "Report" => {
                let (made, released): (_, v1::ReportRequest) =
                    (report.take().unwrap(), decode(&call.request));
                assert_eq!((made.round, made.posteriors.len()), (released.round, 2));
                for (made, released) in made.posteriors.iter().zip(&released.posteriors) {
                    assert!(
                        made.mean.iter().zip(&released.mean).all(|(a, b)| (a - b).abs() < 1e-6)
                    );
                    assert_eq!(
                        prost::Message::encoded_len(made),
                        prost::Message::encoded_len(released)
                    );
                }
                compared += 1;
            }
            _ => {}
        }
    }
    assert_eq!((compared, site.status().answer.unwrap().rounds), (3, 5));
}
