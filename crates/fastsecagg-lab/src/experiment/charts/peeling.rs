//! The clients' grid: which shares were lost, and in which peeling step each came back.

use fastsecagg_common::failure::Result;
use fastshare_core::{Layout, Peeler};

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::{Area, COLOURS, Drawn, FAINT, Key, WIDTH, colour, figure, font};

const STUCK: RGBColor = RGBColor(0, 0, 0);
const VACANT: RGBColor = RGBColor(160, 160, 160);
/// The palette's last colour is too close to that of a share that never comes back.
const STEP_COLOURS: usize = COLOURS.len() - 1;

pub fn peeling(layout: &Layout, clients: usize, erased: &[usize]) -> Result<String> {
    let length = layout.length();
    let missing = || erased.iter().copied().chain(clients..length);
    let mut steps = vec![None; length];
    let stuck = Peeler::new(layout).peel(missing(), |step, position| steps[position] = Some(step));

    let mut legend = vec![Key::new(FAINT, "received")];
    if clients < length {
        legend.push(Key::new(VACANT, "held by no client"));
    }
    legend.extend(step_keys(layout, erased, &steps));
    if stuck > 0 {
        legend.push(Key::new(STUCK, "never recovered"));
    }

    let board = Board::new(layout);
    figure(board.height() as u32 + 18, &legend, 2, |area| {
        board.draw_background(area, length)?;
        for position in missing() {
            let Some(step) = steps[position] else {
                board.fill(area, position, STUCK)?;
                continue;
            };
            let fill = if position < clients {
                colour(step % STEP_COLOURS)
            } else {
                VACANT
            };
            board.fill(area, position, fill)?;
            board.number(area, position, step + 1)?;
        }
        Ok(())
    })
}

fn step_keys(layout: &Layout, erased: &[usize], steps: &[Option<usize>]) -> Vec<Key> {
    let mut used: Vec<usize> = erased
        .iter()
        .filter_map(|&position| steps[position])
        .collect();
    used.sort_unstable();
    used.dedup();
    let mut keys = Vec::new();
    for step in used.into_iter().take(STEP_COLOURS) {
        let direction = match layout.grid().map(|grid| grid.sides) {
            None => "",
            Some([n0, n1]) if (step % 2 == 0) == (n0 > n1) => " (rows)",
            Some(_) => " (columns)",
        };
        let name = format!("back in step {}{direction}", step + 1);
        keys.push(Key::new(colour(step % STEP_COLOURS), name));
    }
    keys
}

/// Where each position is drawn. The longer side runs across. A line too long to see is folded
/// into bands, and so is the single line of packed.
struct Board {
    across: usize,
    down: usize,
    columns: usize,
    /// The rows of a band, with the empty one that follows it.
    band: usize,
    /// The side of a cell in pixels.
    cell: f64,
}

impl Board {
    fn new(layout: &Layout) -> Self {
        let length = layout.length();
        let [n0, n1] = layout.grid().map_or([length, 1], |grid| grid.sides);
        let across = n0.max(n1);
        let down = n0.min(n1);
        let least_folds = if down == 1 { (length / 3).isqrt() } else { 1 };
        let folds = (across / down / 6).max(1).isqrt().max(least_folds);
        let columns = across.div_ceil(folds);
        Self {
            across,
            down,
            columns,
            band: down + usize::from(down > 1),
            cell: (f64::from(WIDTH - 48) / columns as f64).min(34.0),
        }
    }

    fn height(&self) -> f64 {
        let rows = self.across.div_ceil(self.columns) * self.band - usize::from(self.down > 1);
        rows as f64 * self.cell
    }

    fn has_gaps(&self) -> bool {
        self.cell > 6.0
    }

    /// A point on a cell's diagonal, from its top left at 0 to its bottom right at 1.
    fn point(&self, position: usize, along: f64) -> (i32, i32) {
        let column = position % self.across % self.columns;
        let row = position % self.across / self.columns * self.band + position % self.down;
        let gap = if self.has_gaps() { 2.0 } else { 0.0 };
        let x = 24.0 + (column as f64 + along) * self.cell - along * gap;
        let y = 8.0 + (row as f64 + along) * self.cell - along * gap;
        (x as i32, y as i32)
    }

    fn draw_background(&self, area: &Area<'_>, length: usize) -> Drawn {
        if self.has_gaps() {
            for position in 0..length {
                self.fill(area, position, FAINT)?;
            }
        } else {
            let right = 24 + (self.columns as f64 * self.cell) as i32;
            let bottom = 8 + self.height() as i32;
            area.draw(&Rectangle::new([(24, 8), (right, bottom)], FAINT.filled()))?;
        }
        Ok(())
    }

    fn fill(&self, area: &Area<'_>, position: usize, colour: RGBColor) -> Drawn {
        let corners = [self.point(position, 0.0), self.point(position, 1.0)];
        Ok(area.draw(&Rectangle::new(corners, colour.filled()))?)
    }

    /// Writes in a cell, if it is large enough to read.
    fn number(&self, area: &Area<'_>, position: usize, number: usize) -> Drawn {
        if self.cell >= 14.0 {
            let style = font((self.cell * 0.6) as u32 + 3, HPos::Center).color(&WHITE);
            area.draw_text(&number.to_string(), &style, self.point(position, 0.5))?;
        }
        Ok(())
    }
}
