//! Marks that differ in shape, and also in colour.

use plotters::prelude::*;

use super::{Area, Drawn, Pixel};

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Disc,
    Square,
    Triangle,
    Diamond,
    Cross,
    Ring,
}

impl Mark {
    pub const ALL: [Self; 6] = [
        Self::Disc,
        Self::Square,
        Self::Triangle,
        Self::Diamond,
        Self::Cross,
        Self::Ring,
    ];

    /// From Okabe and Ito's palette, which colour-blind readers can tell apart.
    pub(super) fn colour(self) -> RGBColor {
        match self {
            Self::Disc => RGBColor(0, 114, 178),
            Self::Square => RGBColor(230, 159, 0),
            Self::Triangle => RGBColor(0, 158, 115),
            Self::Diamond => RGBColor(204, 121, 167),
            Self::Cross => RGBColor(213, 94, 0),
            Self::Ring => RGBColor(40, 40, 40),
        }
    }

    pub(super) fn draw(self, area: &Area<'_>, (x, y): Pixel) -> Drawn {
        let colour = self.colour();
        let polygon = |corners: &[Pixel]| {
            let corners: Vec<Pixel> = corners
                .iter()
                .map(|(across, down)| (x + across, y + down))
                .collect();
            area.draw(&Polygon::new(corners, colour))
        };
        Ok(match self {
            Self::Disc => area.draw(&Circle::new((x, y), 4, colour.filled())),
            Self::Square => polygon(&[(-4, -4), (4, -4), (4, 4), (-4, 4)]),
            Self::Triangle => polygon(&[(0, -6), (6, 4), (-6, 4)]),
            Self::Diamond => polygon(&[(0, -6), (6, 0), (0, 6), (-6, 0)]),
            Self::Cross => area.draw(&Cross::new((x, y), 5, colour.stroke_width(2))),
            Self::Ring => area.draw(&Circle::new((x, y), 7, colour)),
        }?)
    }
}
