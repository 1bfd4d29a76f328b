//! The page in a browser.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc;

use super::*;

/// What Jenkins sends with an archived file, unless it is told otherwise.
const JENKINS_POLICY: &str =
    "sandbox allow-same-origin; default-src 'none'; img-src 'self'; style-src 'self';";

/// The document that Chromium makes of an address.
fn dom_of(desk: &Desk, address: &str) -> String {
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
        --disable-background-networking --disable-component-update --window-size=1280,900 \
        --virtual-time-budget=5000 --dump-dom";
    let is_root = desk.0.path().metadata().unwrap().uid() == 0;
    let mut chromium = Command::new("chromium");
    chromium.args(flags.split(' ')).args(is_root.then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", desk.path("chromium").display()));
    finish(chromium.arg(address)).exits(0).stdout
}

/// Opens a run's page in Chromium with the driving script appended, and returns what that saw.
fn browse(desk: &Desk, run: &str) -> Value {
    let driver = fs::read_to_string(project_file("fixtures/reports/drive-page.js")).unwrap();
    let page = desk.path(run).join("driven.html");
    fs::write(&page, desk.read(&format!("{run}/index.html")) + "<script>" + &driver + "</script>")
        .unwrap();
    let dom = dom_of(desk, &format!("file://{}", page.display()));
    let (_, seen) = dom.split_once(r#"<script id="seen" type="text/plain">"#).expect("no result");
    serde_json::from_str(seen.split("</script>").next().unwrap()).unwrap()
}

#[test]
fn the_page_works_in_a_browser_with_thousands_of_tests() {
    if skip_unless(has_tool("chromium"), "chromium") {
        return;
    }
    let desk = Desk::new();
    desk.run("--out old").exits(0);
    desk.run(&format!("--out a --baseline old {FAULT}")).exits(1);
    let (failed, passed) = (desk.tests("a", "fail"), desk.tests("a", "pass"));
    let mut results = desk.results("a");
    let copies = (0..2000).map(|n| {
        let mut test = passed[0].clone();
        (test["id"], test["suite"]) = (json!(format!("copy.{n:04}")), json!("zz.yaml"));
        test["purpose"] = json!("</noscript><b>as typed</b>");
        test
    });
    results["tests"].as_array_mut().unwrap().extend(copies);
    desk.store("a", &results);
    desk.isotest("report a").exits(1);

    let seen = browse(&desk, "a");
    let failures = &results["causes"][0]["tests"];
    for words in [
        "valve-station",
        "unverified assumption",
        "no certification",
        "New failures",
        "ISOfast",
        "ActiveWDT expires late",
    ] {
        assert!(text(&seen["firstScreen"]).contains(words), "no {words:?} in {seen}");
    }
    assert_eq!([&seen["firstScreenFits"], &seen["overflows"]], [true, false]);
    assert_eq!(&seen["atFirst"], failures);
    assert!(seen["laddersAtFirst"].as_u64().unwrap() <= 5, "folded tests stay out of the DOM");
    assert!(text(&seen["offending"]).contains("connection"), "{seen}");
    assert_eq!([&seen["searched"], &seen["nothing"]], [&json!(["copy.1999"]), &json!([])]);
    for words in ["</noscript><b>as typed</b>", "DATA_IN", "--filter copy.1999"] {
        assert!(text(&seen["unfolded"]).contains(words), "no {words:?} in {seen}");
    }
    assert!(Path::new(text(&seen["link"]).strip_prefix("file://").unwrap()).is_file());
    let total = failed.len() + passed.len() + 2000;
    assert_eq!(seen["passes"], format!("{} of {total}", passed.len() + 2000));
    assert_eq!([&seen["afterLink"], &seen["afterPrint"]], [failures; 2]);
    assert_eq!([&seen["printed"], &seen["requests"]], [total, 0]);
}

#[test]
fn under_the_policy_of_jenkins_the_page_takes_its_style_sheet() {
    if skip_unless(has_tool("chromium"), "chromium") {
        return;
    }
    let desk = Desk::new();
    desk.run(&format!("--out a {FAULT}")).exits(1);
    let (server, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), desk.path("a"));
    let address = format!("http://{}/index.html", server.local_addr().unwrap());
    let (served, requests) = mpsc::channel();
    std::thread::spawn(move || {
        for mut client in server.incoming().flatten() {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let Some(name) = head.first().and_then(|line| line.split([' ', '/']).nth(2)) else {
                continue;
            };
            let body = fs::read_to_string(folder.join(name)).unwrap_or_default();
            let kind = name.rsplit('.').next().unwrap();
            served.send(name.to_owned()).ok();
            let head =
                format!("Content-Type: text/{kind}\r\nContent-Security-Policy: {JENKINS_POLICY}");
            write!(client, "HTTP/1.0 200 OK\r\n{head}\r\n\r\n{body}").ok();
        }
    });
    let dom = dom_of(&desk, &address);
    assert!(dom.contains("<body>") && dom.contains("ActiveWDT expires late"), "a script ran");
    assert!(requests.try_iter().any(|name| name == "isotest.css"));
}
