//! Names and reasons from peers, which end up in terminals, logs and reports.

use crate::Error;
use crate::error::ensure;

const MAX_NAME_BYTES: usize = 64;
const MAX_REASON_BYTES: usize = 1000;

/// Control characters, line separators, and invisible marks that reorder or hide text.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Checks that a name is from 1 to 64 bytes of printable text.
pub fn check_name(name: &str) -> Result<(), Error> {
    ensure!(
        (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(is_unsafe),
        Settings,
        "a name is from 1 to {MAX_NAME_BYTES} bytes without control characters; change `name`"
    );
    Ok(())
}

/// One line of bounded length, with anything unsafe replaced.
pub fn printable(text: &str) -> String {
    let mut line = String::new();
    for c in text
        .chars()
        .map(|c| if is_unsafe(c) { '\u{fffd}' } else { c })
    {
        if line.len() + c.len_utf8() > MAX_REASON_BYTES {
            break;
        }
        line.push(c);
    }
    line
}
