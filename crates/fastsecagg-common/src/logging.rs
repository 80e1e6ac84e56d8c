//! Logs and progress bars, which share stderr.

use std::io::{IsTerminal, Write};
use std::sync::{LazyLock, OnceLock};

use fastsecagg_proto::driver::with_flags;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tracing::Level;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogFlags {
    /// Plain lines, or one JSON object a line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
    /// error, warn, info, debug or trace. No level shows keys, masks or inputs
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

static SETTINGS: OnceLock<LogFlags> = OnceLock::new();
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Lifts the bars while a line is written, and spells its settings as flags.
struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let line = with_flags(&String::from_utf8_lossy(bytes));
        // A closed stderr must not stop an aggregation.
        let _ = BARS.suspend(|| std::io::stderr().write_all(line.as_bytes()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl LogFlags {
    pub fn install(&self) {
        SETTINGS.get_or_init(|| self.clone());
        let logger = tracing_subscriber::fmt()
            .with_writer(|| Stderr)
            .with_max_level(self.log_level)
            .with_target(false);
        match self.log_format {
            Format::Json => logger.json().flatten_event(true).init(),
            Format::Text => {
                let colour =
                    std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
                logger.with_ansi(colour).init();
            }
        }
    }
}

fn is_json() -> bool {
    SETTINGS
        .get()
        .is_some_and(|flags| flags.log_format == Format::Json)
}

pub(crate) fn fatal(message: &str) {
    if is_json() {
        tracing::error!("{message}");
    } else {
        let _ = Stderr.write_all(format!("error: {message}\n").as_bytes());
    }
}

/// Several lines for a person to read.
pub fn summary(text: &str) {
    if is_json() {
        tracing::info!("{text}");
    } else if SETTINGS
        .get()
        .is_none_or(|flags| flags.log_level >= Level::INFO)
    {
        let _ = Stderr.write_all(format!("{text}\n").as_bytes());
    }
}

/// A bar with a prefix, a counter and a message, if stderr is a terminal for people.
pub fn bar(length: u64, counter: &str) -> Option<ProgressBar> {
    let style = ProgressStyle::with_template(&format!(
        "{{prefix:.bold}} [{{bar:12}}] {counter} {{wide_msg}}"
    ))
    .ok()?;
    let bar = ProgressBar::new(length).with_style(style.progress_chars("=> "));
    (std::io::stderr().is_terminal() && !is_json())
        .then(|| BARS.add(bar.with_finish(indicatif::ProgressFinish::AndClear)))
}

/// Drives `work`, and redraws a bar while it lasts.
pub async fn with_bar<R>(
    bar: Option<ProgressBar>,
    draw: impl Fn(&ProgressBar),
    work: impl Future<Output = R>,
) -> R {
    let Some(bar) = bar else { return work.await };
    let mut work = std::pin::pin!(work);
    let mut ticks = tokio::time::interval(std::time::Duration::from_millis(100));
    loop {
        tokio::select! {
            result = &mut work => {
                bar.finish_and_clear();
                BARS.remove(&bar);
                return result;
            }
            _ = ticks.tick() => draw(&bar),
        }
    }
}
