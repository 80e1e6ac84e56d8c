//! A scenario's points as curves: one swept number runs across, and the other swept keys name the series.

use fastsecagg_common::failure::Result;
use fastsecagg_common::units;

use super::{Figure, title};
use crate::experiment::charts::{self, Axis, Mark, Marker, Series};
use crate::experiment::results::PointResult;
use crate::experiment::sweep::RATE;

/// More series than there are marks go into further figures, up to this many.
const MOST_FIGURES: usize = 4;

#[derive(Clone, Copy)]
pub struct Curves<'a> {
    pub points: &'a [PointResult],
    pub key: &'a str,
}

/// What runs up a figure.
pub struct Quantity<'a> {
    pub what: &'a str,
    pub axis: Axis,
    /// The name of the dashed line.
    pub prediction: &'a str,
    pub caption: &'a str,
}

impl<'a> Curves<'a> {
    /// Along the rate if that is swept. `None` if no number is.
    pub fn of_outcomes(points: &'a [PointResult]) -> Option<Self> {
        Self::best(points, |key| key == RATE)
    }

    /// Along a setting, if one is swept beside the rate.
    pub fn of_costs(&self) -> Self {
        Self::best(self.points, |key| key != RATE).unwrap_or(*self)
    }

    /// Along a preferred key, and of those the one with the most values.
    fn best(points: &'a [PointResult], is_preferred: fn(&str) -> bool) -> Option<Self> {
        let keys = points.first()?.swept.0.keys();
        keys.map(|key| Self { points, key })
            .filter(|curves| curves.values().len() > 1)
            .max_by_key(|curves| (is_preferred(curves.key), curves.values().len()))
    }

    /// Distinct and rising.
    fn values(&self) -> Vec<f64> {
        let mut values: Vec<f64> = self
            .points
            .iter()
            .filter_map(|point| point.swept.number(self.key))
            .collect();
        values.sort_by(f64::total_cmp);
        values.dedup();
        values
    }

    pub fn subject(&self) -> &str {
        match self.key {
            "clients" => "the number of clients",
            "length" => "the length of an update",
            "privacy" => "the colluders allowed",
            "dropouts" => "the dropouts allowed",
            RATE => "the dropout rate",
            key => key,
        }
    }

    /// Whether the values span a factor of ten.
    pub fn is_logarithmic(&self) -> bool {
        let values = self.values();
        self.key != RATE && values[0] > 0.0 && values[values.len() - 1] >= 10.0 * values[0]
    }

    fn axis(&self) -> Axis {
        let format = match self.key {
            RATE => percent,
            "relay_memory" => units::bytes,
            key if key == "grace" || key.ends_with("_timeout") => units::seconds,
            _ => number,
        };
        let label = self.subject().trim_start_matches("the ");
        if self.is_logarithmic() {
            Axis::logarithmic(label, format)
        } else {
            Axis::linear(label, format)
        }
    }

    /// `place` takes a point and its `x`.
    pub fn figures(
        &self,
        quantity: &Quantity<'_>,
        place: impl Fn(&PointResult, f64) -> Option<Marker>,
    ) -> Result<Vec<Figure>> {
        let mut all: Vec<Series> = Vec::new();
        for point in self.points {
            let Some(marker) = point.swept.number(self.key).and_then(|x| place(point, x)) else {
                continue;
            };
            let mut name = point.swept.describe(Some(self.key));
            if name.is_empty() {
                name = "measured".into();
            }
            match all.iter_mut().find(|series| series.name == name) {
                Some(series) => series.markers.push(marker),
                None => all.push(Series {
                    name,
                    markers: vec![marker],
                }),
            }
        }
        for series in &mut all {
            series.markers.sort_by(|a, b| a.x.total_cmp(&b.x));
        }
        let title = title(quantity.what, &self.points.iter().collect::<Vec<_>>());
        let mut figures = Vec::new();
        for series in all.chunks(Mark::ALL.len()).take(MOST_FIGURES) {
            let svg = charts::lines(
                &title,
                &self.axis(),
                &quantity.axis,
                series,
                quantity.prediction,
            )?;
            figures.push(Figure::narrow(svg, quantity.caption));
        }
        Ok(figures)
    }
}

/// For ticks, which are round numbers.
pub fn number(value: f64) -> String {
    if value >= 1000.0 {
        units::count(value.round() as usize)
    } else if value == 0.0 || value >= 1e-3 {
        ((value * 1e6).round() / 1e6).to_string()
    } else {
        format!("{value:.0e}")
    }
}

pub fn percent(value: f64) -> String {
    format!("{}%", number(100.0 * value))
}
