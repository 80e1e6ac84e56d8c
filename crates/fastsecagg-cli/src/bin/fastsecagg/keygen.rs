//! `fastsecagg keygen`.

use std::path::PathBuf;

use fastsecagg_common::failure::Result;
use fastsecagg_common::keys;
use fastsecagg_common::output::say;

/// Make an Ed25519 identity for roster mode, on the machine that will use it
#[derive(clap::Args)]
pub struct Keygen {
    /// The name in rosters, logs and reports
    #[arg(long)]
    name: String,
    /// Where NAME.key (secret) and NAME.pub go
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
}

impl Keygen {
    pub fn run(&self) -> Result {
        let files = keys::generate(&self.name, &self.out)?;
        say(format!(
            "{} is secret: keep it on this machine\n{} is public: hand it out",
            files.secret.display(),
            files.public.display()
        ));
        Ok(())
    }
}
