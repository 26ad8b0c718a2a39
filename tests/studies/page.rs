//! The page, without a browser.

use crate::harness::*;

#[test]
fn the_page_is_on_loopback_unless_there_is_a_token() {
    let lab = Lab::new("");
    let exposed =
        "cokg-server run study.toml --state other --listen 127.0.0.1:0 --insecure --page 0.0.0.0:0";
    lab.start(exposed).fails(2, "would be open to anyone");
    let (server, _) = lab.server("--insecure");
    assert_contains(&http_get(&server.page_address(), "/", "localhost:1"), "200 OK");
    assert_contains(&http_get(&server.page_address(), "/", "example.org"), "403 Forbidden");
    drop(server);
    let (server, _) = lab.server("--insecure --page-token sesame-1234");
    for (path, status) in [
        ("/", "401"),
        ("/metrics", "401"),
        ("/report.html?token=sesame-1235", "401"),
        ("/?token=sesame-1234", "200"),
    ] {
        assert!(
            http_get(&server.page_address(), path, "example.org")
                .starts_with(&format!("HTTP/1.1 {status}")),
            "{path}"
        );
    }
}

#[test]
fn the_saved_page_stands_alone_and_shows_no_single_sites_model() {
    for (settings, has_model) in
        [("agents = 2", true), ("agents = 1", false), ("strategy = 'independent'", false)]
    {
        let lab = Lab::new(&format!("name = '<b>bold</b>'\nrounds = 2\n{settings}"));
        lab.run("--report page.html --state kept", BOWL).json();
        let page = lab.read("page.html");
        assert_eq!(page.contains("Uncertainty (standard deviation)"), has_model, "{settings}");
        assert!(!["<b>", "<script", "http:", "https:"].iter().any(|part| page.contains(part)));
        assert_eq!(
            lab.start("cokg-server report --state kept/coordinator").text().trim(),
            page.trim()
        );
    }
}

/// The text of a section, without its markup.
fn section(page: &str, id: &str) -> String {
    let html = page
        .split_once(&format!("<section id=\"{id}\">"))
        .unwrap()
        .1
        .split_once("</section>")
        .unwrap()
        .0;
    html.split('<')
        .map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn both_pages_rank_the_parameters_map_the_top_two_and_note_a_bound() {
    let lab = Lab::new("agents = 2\nrounds = 4\nbatch = 5");
    let more = "{ name = '<idle>', type = 'float', low = 0, high = 1 },\n]";
    lab.write("study.toml", lab.read("study.toml").replace("\n]", &format!("\n{more}")));
    lab.run("--report hub.html --state kept", "awk 'BEGIN { print {x} + 12 * ({y} - 0.6)^2 }'")
        .json();
    lab.start("cokg-agent report --state kept/site-1 --out own.html").text();
    for page in ["hub.html", "own.html"].map(|name| lab.read(name)) {
        let (ranking, model) = (section(&page, "importance"), section(&page, "model"));
        let places = [" y ", " x ", "idle"].map(|name| ranking.find(name).unwrap());
        assert!(places.is_sorted() && ranking.contains(" 0%"), "{ranking}");
        assert!(model.contains("↑ x") && page.contains("class=\"contours\" d=\"M"));
        assert_contains(&section(&page, "runners-up"), "x\u{a0}=");
        assert_contains(&page, "x is at its lower bound, 0.");
        assert!(
            !["<idle>", "y is at its", "<script", "http:", "https:"]
                .iter()
                .any(|part| page.contains(part))
        );
    }
    let (own, records) = (lab.read("own.html"), lab.records("kept/site-1"));
    assert_contains(&section(&own, "check"), "It predicts well.");
    assert!(
        records
            .iter()
            .all(|row| section(&own, "records").contains(&cokg_common::text::exact(row[3])))
    );
    let best = records.iter().map(|row| row[3]).fold(f64::MAX, f64::min);
    assert_contains(&section(&own, "best"), &cokg_common::text::exact(best));
}

#[test]
fn a_sites_page_says_when_its_model_predicts_nothing() {
    let lab = Lab::new("");
    let row = |at: u32| {
        format!(
            "{},{},{}\n",
            f64::from(at) / 40.0,
            f64::from(at * 7 % 40) / 40.0,
            at.pow(3) * 7919 % 101
        )
    };
    lab.write("noise.csv", format!("x,y,value\n{}", (0..40).map(row).collect::<String>()));
    lab.start("cokg-agent import noise.csv --study study.toml --state a").text();
    lab.start("cokg-agent report --state a --out a.html").text();
    assert_contains(&section(&lab.read("a.html"), "check"), "little better than the average");
}
