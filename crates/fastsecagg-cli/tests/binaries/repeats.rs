//! One update, one sum, and no search by limits: what a client refuses to do twice.

use rustix::process::Signal;

use crate::harness::{Process, Site};
use crate::liar::{Answer, Guest, Liar};
use crate::roster::{SERVER_KEYS, member, site};

const NUMBERED: &str = "--input u{iteration}.npy";

/// Member `c0` has inputs for nine iterations, and its server lies.
fn lied_to() -> (Site, Liar) {
    let mut site = site(3);
    site.length = 2;
    for iteration in 1..=9 {
        site.finished_input(
            &format!("u{iteration}.npy"),
            &[iteration as f32 / 4.0, -3.0],
        );
    }
    let liar = Liar::new(&mut site);
    (site, liar)
}

fn offer(liar: &Liar, guest: &mut Guest, iteration: u64) -> Answer {
    guest.asks().unwrap();
    liar.offer(guest, iteration, &liar.settings)
}

fn sum(liar: &Liar, guest: &mut Guest, iteration: u64) -> Vec<f64> {
    let mut aggregation = offer(liar, guest, iteration).seated();
    aggregation.finish(guest);
    aggregation.result.unwrap()
}

#[test]
fn a_restarted_run_sends_nothing_again() {
    let mut site = site(4);
    site.length = 1;
    for (index, value) in [1.0, 2.0, 3.0, 0.625].into_iter().enumerate() {
        site.finished_input(&format!("u{index}-1.npy"), &[value]);
    }
    let run = |site: &mut Site, clients: usize| -> (Process, Vec<Process>) {
        let server = site.server(&format!(
            "--clients 4 {SERVER_KEYS} --iterations 2 --join-timeout 3s --output sum-{{iteration}}.npy"
        ));
        let start = |index| member(site, index, &format!("--input u{index}-{{iteration}}.npy"));
        (server, (0..clients).map(start).collect())
    };
    let (server, clients) = run(&mut site, 4);
    clients[0].await_log("waiting for u0-2.npy");
    server.await_log("iteration=2");
    server.signal(Signal::KILL);
    drop(clients);
    assert_eq!(site.floats("sum-1.npy"), [6.625]);

    // The run picks up where it has new updates.
    for index in 0..3 {
        site.finished_input(&format!("u{index}-2.npy"), &[0.5]);
    }
    let (mut server, mut clients) = run(&mut site, 3);
    server.exits(3, "already sent its update");
    for client in &mut clients {
        client.exits(3, "has already sent this update for iteration 1");
    }
    assert_eq!(
        [site.floats("sum-1.npy"), site.floats("sum-2.npy")],
        [[6.625], [1.5]]
    );
}

#[test]
fn an_iteration_that_is_offered_twice_is_declined() {
    // The ledger is switched off, so this is the client's memory alone.
    for (first, again) in [(1, 1), (5, 2)] {
        let (site, liar) = lied_to();
        let mut client = member(&site, 0, &format!("{NUMBERED} --allow-resubmit"));
        let mut guest = liar.guest();
        assert_eq!(sum(&liar, &mut guest, first), [first as f64 / 4.0, -3.0]);
        assert!(
            offer(&liar, &mut guest, again)
                .declined()
                .contains("never goes back")
        );
        drop(guest);
        client.exits(3, &format!("asked for {} or later", first + 1));
    }
}

#[test]
fn the_ledger_knows_an_update_by_its_values_and_its_number() {
    let (site, mut liar) = lied_to();
    let try_first = |liar: &Liar, flags: &str| {
        let _client = member(&site, 0, flags);
        let mut guest = liar.guest();
        let answer = offer(liar, &mut guest, 1);
        let Answer::Seated(mut aggregation) = answer else {
            return Err(answer.declined());
        };
        aggregation.finish(&mut guest);
        Ok(aggregation.result.unwrap())
    };
    assert_eq!(try_first(&liar, NUMBERED), Ok(vec![0.25, -3.0]));

    // Neither another file format and type, nor another weight, nor other terms make it new.
    let update = fastsecagg_net::Tensors::vector(&[0.25f64, -3.0]).unwrap();
    fastsecagg_net::files::write(&site.path("v1.safetensors"), &update).unwrap();
    liar.settings.encoding.max_weight = 9;
    let refusal = try_first(&liar, "--input v{iteration}.safetensors --weight 2").unwrap_err();
    assert!(refusal.contains("already sent"), "{refusal}");

    assert!(try_first(&liar, &format!("{NUMBERED} --allow-resubmit")).is_ok());
    assert!(try_first(&liar, &format!("{NUMBERED} --state-dir elsewhere")).is_ok());
    site.finished_input("u1.npy", &[7.0, 7.0]);
    assert_eq!(try_first(&liar, NUMBERED), Ok(vec![7.0, 7.0]));
}

#[test]
fn text_with_two_readings_is_one_update() {
    let (site, mut liar) = lied_to();
    site.write("t1.csv", "1,5\n2,5\n");
    let client = member(&site, 0, "--input t{iteration}.csv");
    assert_eq!(sum(&liar, &mut liar.guest(), 1), [1.5, 2.5]);
    drop(client);

    let square = fastsecagg_net::TensorSpec::new("", fastsecagg_net::DType::F32, &[2, 2]).unwrap();
    liar.settings.template = fastsecagg_net::Schema::new(vec![square]).unwrap();
    let _client = member(&site, 0, "--input t{iteration}.csv");
    assert!(
        offer(&liar, &mut liar.guest(), 1)
            .declined()
            .contains("already sent")
    );
}

#[test]
fn an_update_is_spent_by_its_first_share_and_not_by_a_seat() {
    let (site, liar) = lied_to();
    let _first = member(&site, 0, NUMBERED);
    let mut first_guest = liar.guest();
    let mut first = offer(&liar, &mut first_guest, 1).seated();
    let second_client = member(&site, 0, NUMBERED);
    let mut second_guest = liar.guest();
    let mut second = offer(&liar, &mut second_guest, 1).seated();

    first.deliver(&mut first_guest);
    assert!(first.gets_shares(&mut first_guest));
    second.deliver(&mut second_guest);
    assert!(!second.gets_shares(&mut second_guest));
    drop(second_guest);
    second_client.await_log("already sent");
}

#[test]
fn a_repeat_that_the_caller_chose_gets_a_warning_and_no_refusal() {
    let (site, liar) = lied_to();
    for (flags, warned) in [("", false), ("", true), ("--allow-resubmit", false)] {
        let mut client = member(&site, 0, &format!("--input u4.npy {flags}"));
        assert_eq!(sum(&liar, &mut liar.guest(), 1), [1.0, -3.0]);
        assert_eq!(
            client
                .exits(0, "")
                .log()
                .contains("sent the same update before"),
            warned
        );
    }
}

#[test]
fn open_mode_keeps_a_ledger_when_asked_to() {
    let mut site = Site::new(2);
    for (run, code) in [(1, 0), (2, 3)] {
        let mut server = site.server("--clients 3 --join-timeout 2s");
        site.finished_input("u1.npy", &[1.0, 2.0]);
        // Without --name, this client has another name in each run.
        let flags = format!("--server {} {NUMBERED} --state-dir kept", site.address);
        let mut client = site.start(&[crate::harness::CLIENT], &flags);
        let _others = site.clients(1..3, NUMBERED);
        client.exits(code, ["", "already sent"][run - 1]);
        server.exits(code, "");
    }
    assert!(!site.path("state").exists());
}

#[test]
fn a_client_that_cannot_keep_its_ledger_says_so_before_it_connects() {
    let (site, liar) = lied_to();
    site.write("state", "a file where the default directory should be");
    for flags in [NUMBERED, "--input u1.npy --state-dir state/mine"] {
        member(&site, 0, flags).exits(2, "give it a --state-dir that it can write to");
        assert!(liar.poll_guest().is_none());
    }
    // A single update is the caller's choice, and goes out with a warning.
    let mut client = member(&site, 0, "--input u4.npy");
    sum(&liar, &mut liar.guest(), 1);
    client.exits(0, "cannot keep this client's ledger");

    // A ledger that is there and damaged is never passed over.
    std::fs::remove_file(site.path("state")).unwrap();
    std::fs::create_dir_all(site.path("state/fastsecagg/c0")).unwrap();
    site.write("state/fastsecagg/c0/uploads", "{");
    member(&site, 0, "--input u4.npy").exits(2, "is damaged");
}

#[test]
fn a_client_stops_answering_falling_limits() {
    let lower: [fn(&mut Liar, u64); 2] = [
        |liar, step| liar.settings.encoding.max_weight = 10_000 - step,
        |liar, step| liar.settings.encoding.range = 8.0 - step as f64,
    ];
    for lower in lower {
        let (site, mut liar) = lied_to();
        liar.settings.encoding.max_weight = 10_000;
        let mut client = member(
            &site,
            0,
            &format!("{NUMBERED} --weight 1200 --allow-resubmit"),
        );
        let mut guest = liar.guest();
        for (iteration, step) in (1..).zip([0, 1, 2, 1, 0]) {
            lower(&mut liar, step);
            offer(&liar, &mut guest, iteration).seated();
            guest.abort();
        }
        lower(&mut liar, 3);
        assert!(
            offer(&liar, &mut guest, 6)
                .declined()
                .contains("answers no more")
        );
        drop(guest);
        client.await_log("keep the server's --max-weight");

        // It stays for later iterations, and the count stays with it.
        let mut guest = liar.guest();
        lower(&mut liar, 4);
        assert!(
            offer(&liar, &mut guest, 7)
                .declined()
                .contains("answers no more")
        );
        assert!(!client.has_ended());
    }
}

#[test]
fn restarting_a_client_does_not_reopen_the_search() {
    let (site, mut liar) = lied_to();
    let mut ask = |input: &str, weight: u64, max_weight: u64, range: f64| {
        liar.settings.encoding.max_weight = max_weight;
        liar.settings.encoding.range = range;
        let _client = member(&site, 0, &format!("--input {input} --weight {weight}"));
        match offer(&liar, &mut liar.guest(), 1) {
            Answer::Declined(reason) if reason.contains("answers no more") => "silent",
            Answer::Declined(_) => "no",
            _ => "yes",
        }
    };
    // The fourth and fifth get the same reply, though one fits and one does not.
    let by_weight = [4096, 1024, 2048, 1536, 1100, 1024, 60_000];
    assert_eq!(
        by_weight.map(|max_weight| ask("u1.npy", 1200, max_weight, 8.0)),
        ["yes", "no", "yes", "silent", "silent", "no", "yes"]
    );
    assert_eq!(
        [8.0, 4.0, 2.0, 3.5, 2.5, 5.0].map(|range| ask("u2.npy", 1200, 4096, range)),
        ["yes", "yes", "no", "silent", "silent", "yes"]
    );
    // Another experiment is free to have other limits.
    assert_eq!(ask("u3.npy", 900, 1000, 3.5), "yes");
    assert_eq!(
        [50, 40, 30, 20].map(|max_weight| ask("u3.npy", 1, max_weight, 3.5)),
        ["yes"; 4]
    );
}

#[test]
fn a_roster_that_was_short_for_a_while_leaves_no_lower_policy() {
    let (site, liar) = lied_to();
    let mut client = member(
        &site,
        0,
        &format!("{NUMBERED} --roster everyone.txt --iterations 1"),
    );
    let mut guest = liar.guest();
    guest.asks().unwrap();
    let everyone = site.text("everyone.txt");
    site.write("everyone.txt", site.text("roster.txt"));
    liar.offer(&mut guest, 1, &liar.settings).seated();
    site.write("everyone.txt", everyone);
    drop(guest);

    assert!(
        offer(&liar, &mut liar.guest(), 1)
            .declined()
            .contains("requires 7")
    );
    assert!(!client.has_ended());
}

#[test]
fn every_iteration_gets_one_final_report() {
    let (site, liar) = lied_to();
    let _client = member(
        &site,
        0,
        &format!("{NUMBERED} --report r{{iteration}}.json"),
    );
    let mut guest = liar.guest();
    offer(&liar, &mut guest, 1).seated();
    drop(guest);
    let mut guest = liar.guest();
    guest.asks().unwrap();
    assert!(!site.path("r1.json").exists());
    liar.offer(&mut guest, 4, &liar.settings).seated();
    for iteration in 1..=3 {
        assert_eq!(
            site.json(&format!("r{iteration}.json"))["status"],
            "aborted"
        );
    }
}
