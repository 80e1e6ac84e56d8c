//! Key files and rosters.

use fastsecagg_proto::{Identity, Plan, PublicIdentity, Roster, Settings};
use fastsecagg_tensor::Schema;

use crate::table::{identity, roster};

/// Version 1 of both formats, with the first key of RFC 8032.
const SECRET: &str =
    "fastsecagg-secret-v1 alice 9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60\n";
const PUBLIC: &str =
    "fastsecagg-public-v1 alice d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";

#[test]
fn version_1_key_files_open() {
    let alice: Identity = SECRET.parse().unwrap();
    assert_eq!(alice.public().to_string(), PUBLIC);
    assert_eq!(*alice.to_secret_text(), SECRET);
    assert_eq!(PUBLIC.parse::<PublicIdentity>().unwrap(), *alice.public());
    assert!(!format!("{alice:?}").contains("9d61") && !format!("{alice:?}").contains("157"));
}

#[test]
fn a_roster_may_be_edited_by_hand() {
    let text = format!(
        "\u{feff}# site A\r\n\r\n  {PUBLIC}  # laptop\r\n\u{feff}{}\r\n",
        identity(1).public()
    );
    let roster: Roster = text.parse().unwrap();
    assert_eq!(
        (roster.size(), roster.name_of(identity(1).public().key())),
        (2, Some("c01"))
    );
}

#[test]
fn roster_errors_give_the_line_and_never_a_secret() {
    let same_name = identity(1).public().to_string().replace("c01", "alice");
    for (line, problem) in [
        (
            same_name.as_str(),
            "line 3 (alice) repeats the name of line 1",
        ),
        (
            &PUBLIC.replace("alice", "bob"),
            "line 3 (bob) repeats the key of line 1",
        ),
        (SECRET, "line 3 holds a secret key"),
        (&PUBLIC[..60], "line 3 has a damaged"),
        (&PUBLIC.replace("v1", "v2"), "upgrade"),
        ("alice", "line 3 is not of the form"),
    ] {
        let message = format!("{PUBLIC}\n\n{line}")
            .parse::<Roster>()
            .unwrap_err()
            .to_string();
        assert!(
            message.contains(problem) && !message.contains("9d61"),
            "{message}"
        );
    }
    assert!("# nobody".parse::<Roster>().is_err() && PUBLIC.parse::<Identity>().is_err());
    assert!(Identity::generate("../up", &mut rand::rng()).is_err());
}

#[test]
fn roster_mode_needs_2d_plus_t_below_n() {
    for clients in 3..30 {
        let mut settings = Settings::new(clients, Schema::vector(1).unwrap());
        settings.roster = Some(roster(clients));
        let plan = Plan::new(&settings).unwrap();
        assert!(2 * plan.dropouts() + plan.privacy() < clients);
        settings.dropouts = Some((clients - plan.privacy()).div_ceil(2));
        assert!(
            Plan::new(&settings)
                .unwrap_err()
                .to_string()
                .contains("`dropouts`")
        );
    }
}
