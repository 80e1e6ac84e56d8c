//! A server that is started again.

use rustix::process::Signal;

use crate::cutter::Cutter;
use crate::harness::{SERVER, Site};
use crate::long_runs::{NUMBERED, assert_iteration, input, lasting, supply};

#[test]
fn a_server_that_was_stopped_or_killed_goes_on_where_it_was() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut site = Site::new(20);
        supply(&site, 0..4, 1..=12);
        let command = format!("--clients 4 --iterations 14 --resume run.json {NUMBERED}");
        let mut server = site.server(&command);
        let cutter = Cutter::new(&site.address);
        site.address = cutter.address.clone();
        let mut clients = lasting(&site, 0..4);
        clients[0].await_log("waiting for u0-13.npy");
        server.signal(signal);
        server.code();
        cutter.lead_to(None);

        let mut server = site.server(&command);
        cutter.lead_to(Some(&site.address));
        supply(&site, 0..4, 13..=14);
        server.exits(0, "resuming at iteration 13");
        assert!(!server.log().contains("overwrite"));
        for iteration in 1..=14 {
            assert_iteration(&site, iteration, 0..4);
        }
        for client in &mut clients {
            client.exits(0, "missed 0 of 14 iterations");
        }
        site.server(&command).exits(0, "raise --iterations");
    }
}

#[test]
fn a_number_for_which_shares_have_left_is_never_used_again() {
    let mut site = Site::new(20);
    supply(&site, 0..4, 1..=2);
    let command = format!("--clients 4 --resume run.json {NUMBERED}");
    let mut server = site.server(&command);
    let clients = lasting(&site, 0..3);
    let _stalling = site.client(3, &format!("{} --drop-at shares --drop-how hang", input(3)));
    clients[0].await_log("uploading");
    server.signal(Signal::KILL);
    server.code();
    drop(clients);

    site.server(&command).exits(3, "sum-1.npy has no result");
    let mut server = site.server(&format!("{command} --iterations 2"));
    let _clients = lasting(&site, 0..4);
    server.exits(0, "resuming at iteration 2");
    assert_iteration(&site, 2, 0..4);
    assert!(!site.path("sum-1.npy").exists());
}

#[test]
fn a_new_run_warns_before_it_overwrites() {
    let mut site = Site::new(20);
    site.write("sum-2.npy", "an earlier result");
    let command = format!("--clients 4 --iterations 3 {NUMBERED}");
    site.server(&command)
        .await_log("sum-2.npy exists, and this run will overwrite it");

    supply(&site, 0..4, 3..=5);
    let mut server = site.server(&format!("{command} --first-iteration 3"));
    let _clients = lasting(&site, 0..4);
    server.exits(0, "");
    assert!(!server.log().contains("overwrite"));
    assert_iteration(&site, 5, 0..4);
    assert_eq!(site.text("sum-2.npy"), "an earlier result");
}

#[test]
fn progress_that_cannot_be_read_is_kept_and_never_taken_for_a_new_run() {
    let site = Site::new(20);
    let command = "--clients 4 --length 1 --listen 127.0.0.1:0 --output sum.npy --resume run.json";
    for (contents, complaint) in [
        ("", "--first-iteration"),
        (r#"{"format_version": 1}"#, "damaged"),
        (
            r#"{"format_version": 2, "next_iteration": 4}"#,
            "later release",
        ),
    ] {
        site.write("run.json", contents);
        site.start(&[SERVER], command).exits(2, complaint);
        assert_eq!(site.text("run.json"), contents);
    }
}
