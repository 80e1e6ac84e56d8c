//! Keys, rosters, configs and reports that release 0.1 wrote or shipped.

use serde_json::Value;

use crate::harness::{CLIENT, SERVER, Site, TOOL};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fixtures/0.1");

fn site() -> Site {
    let site = Site::new(0);
    site.start(&["cp", "-R", &format!("{FIXTURES}/."), "."], "")
        .exits(0, "");
    site
}

/// Every field of the old report is in the new one, and holds the same, unless it is a measurement.
#[track_caller]
fn assert_extends(old: &Value, new: &Value, path: &str) {
    let varies = [
        "seconds",
        "bytes_",
        "upload_bytes",
        "memory",
        "cpu",
        "error",
        "vector_path",
        "cipher",
        "example",
    ];
    match (old, new) {
        (Value::Object(fields), Value::Object(_)) => {
            for (key, value) in fields {
                let found = new
                    .get(key)
                    .unwrap_or_else(|| panic!("{path}.{key} is gone"));
                assert_extends(value, found, &format!("{path}.{key}"));
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter()
                .zip(new)
                .for_each(|(old, new)| assert_extends(old, new, path));
        }
        _ if varies.iter().any(|part| path.contains(part)) => {
            assert_eq!(
                std::mem::discriminant(old),
                std::mem::discriminant(new),
                "{path}"
            );
        }
        _ => assert_eq!(old, new, "{path}"),
    }
}

#[test]
fn released_keys_and_configs_give_the_released_result_and_reports() {
    let site = site();
    let mut server = site.start(&[SERVER], "--config server.toml --listen 127.0.0.1:0");
    let address = server.announced("listening on ");
    let clients = [("alice", 1200), ("bob", 3571), ("carol", 907)].map(|(name, weight)| {
        let flags = format!(
            "--config client.toml --server {address} --identity keys/{name}.key --weight {weight} \
             --input {name}.txt --report {name}.json"
        );
        site.start(&[CLIENT], &flags)
    });
    server.exits(0, "");
    for mut client in clients {
        client.exits(0, "");
    }
    assert_eq!(site.floats("mean.npy"), site.floats("written/mean.npy"));
    assert_extends(
        &site.json("written/report.json"),
        &site.json("report.json"),
        "",
    );

    // Clients are listed in the order of their random positions.
    let [old, new] = ["written/alice.json", "alice.json"].map(|name| {
        let mut report = site.json(name);
        report["included"]
            .as_array_mut()
            .unwrap()
            .sort_by_key(Value::to_string);
        report
    });
    assert_extends(&old, &new, "");

    let plan = site
        .start(&[TOOL], "plan --json --config server.toml")
        .exits(0, "")
        .out();
    assert_extends(
        &site.json("written/plan.json"),
        &serde_json::from_str(&plan).unwrap(),
        "",
    );
}

#[test]
fn a_released_experiment_gives_the_released_results() {
    let site = site();
    site.start(&[TOOL], "experiment experiment.toml --out out")
        .exits(0, "");
    assert_extends(
        &site.json("written/results.json"),
        &site.json("out/results.json"),
        "",
    );
    let header = |name: &str| site.text(name).lines().next().unwrap().to_owned();
    assert!(header("out/results.csv").starts_with(&header("written/results.csv")));
}
