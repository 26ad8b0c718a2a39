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
