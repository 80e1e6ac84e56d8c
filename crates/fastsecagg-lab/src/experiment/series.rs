//! Naming points by what tells them apart, and grouping them into the lines of a chart.

use fastsecagg_common::units;
use fastsecagg_proto::wire::printable;

use super::charts::{Marker, Series};
use super::results::PointResult;

#[derive(Clone, Copy, PartialEq)]
pub enum Trait {
    Scenario,
    Layout,
    Clients,
    Length,
    Privacy,
    Dropouts,
    Rate,
}

impl Trait {
    const ALL: [Self; 7] = [
        Self::Scenario,
        Self::Layout,
        Self::Clients,
        Self::Length,
        Self::Privacy,
        Self::Dropouts,
        Self::Rate,
    ];

    fn of(self, point: &PointResult) -> String {
        let sharing = &point.sharing;
        match self {
            Self::Scenario => printable(&point.scenario).chars().take(40).collect(),
            Self::Layout => sharing.layout.clone(),
            Self::Clients => format!("N = {}", units::count(sharing.clients)),
            Self::Length => format!("L = {}", units::count(sharing.length)),
            Self::Privacy => format!("T = {}", sharing.privacy),
            Self::Dropouts => format!("D = {}", sharing.dropouts),
            Self::Rate => point
                .dropout_rate
                .map_or_else(String::new, |rate| format!("rate {rate}")),
        }
    }
}

/// Names each point by the traits that vary, leaving out those in `ignored`.
pub fn names(points: &[&PointResult], ignored: &[Trait]) -> Vec<String> {
    let mut names = vec![Vec::new(); points.len()];
    for candidate in Trait::ALL {
        if ignored.contains(&candidate) {
            continue;
        }
        let words: Vec<String> = points.iter().map(|point| candidate.of(point)).collect();
        if splits(&names, &words) {
            for (name, word) in names.iter_mut().zip(words) {
                name.push(word);
            }
        }
    }
    for (name, point) in names.iter_mut().zip(points) {
        if name.is_empty() {
            name.push(Trait::Scenario.of(point));
        }
    }
    names.iter().map(|name| name.join(", ")).collect()
}

/// A trait earns its place if its words split points that have the same name so far.
fn splits(names: &[Vec<String>], words: &[String]) -> bool {
    for a in 0..names.len() {
        for b in 0..a {
            if words[a] != words[b] && names[a] == names[b] {
                return true;
            }
        }
    }
    false
}

/// One series for each name, with its markers from left to right.
pub fn group(
    points: &[&PointResult],
    ignored: &[Trait],
    place: impl Fn(&PointResult) -> Option<Marker>,
) -> Vec<Series> {
    let mut all: Vec<Series> = Vec::new();
    for (point, name) in points.iter().zip(names(points, ignored)) {
        match all.iter_mut().find(|series| series.name == name) {
            Some(series) => series.markers.extend(place(point)),
            None => all.push(Series {
                name,
                markers: place(point).into_iter().collect(),
            }),
        }
    }
    for series in &mut all {
        series.markers.sort_by(|a, b| a.x.total_cmp(&b.x));
    }
    all
}
