//! Matching the columns of a text table to a template's by name.

use std::collections::{HashMap, HashSet};

use crate::{Error, Tensor, Tensors};

/// How much of a name an error shows.
const SHOWN_CHARS: usize = 60;

impl Tensors {
    /// The column names of a text table, if it gives each of two or more columns its own.
    pub fn columns(&self) -> Option<&[String]> {
        self.columns.as_deref()
    }

    /// This table with its columns in the order of `names`, which may come from a peer.
    /// An update without column names is returned as it is.
    pub fn in_column_order(&self, names: &[String]) -> Result<Self, Error> {
        let (Some(own), [table]) = (self.columns(), self.as_slice()) else {
            return Ok(self.clone());
        };
        if own == names {
            return Ok(self.clone());
        }
        let table = permute(table, &places(own, names)?)?;
        let mut ordered = Self::new(vec![table])?.with_metadata(self.metadata().clone());
        ordered.columns = Some(names.to_vec());
        Ok(ordered)
    }
}

/// Where each wanted column is among our own, if both have the same names once each.
fn places(own: &[String], wanted: &[String]) -> Result<Vec<usize>, Error> {
    let place_of: HashMap<&String, usize> = own.iter().zip(0..).collect();
    let mut seen = HashSet::new();
    let mut places = Vec::new();
    for name in wanted {
        let Some(&place) = place_of.get(name) else {
            return Err(mismatch(name, "of the template is missing from the input"));
        };
        if !seen.insert(name) {
            return Err(Error::Mismatch(format!(
                "column {} is in the server's `template` twice; its operator must give each \
                 column its own name",
                quoted(name)
            )));
        }
        places.push(place);
    }
    match own.iter().find(|name| !seen.contains(name)) {
        Some(name) => Err(mismatch(name, "is not in the template")),
        None => Ok(places),
    }
}

fn mismatch(name: &str, problem: &str) -> Error {
    Error::Mismatch(format!(
        "column {} {problem}; name the columns as the server's `template` does, or remove the \
         header to match them by position",
        quoted(name)
    ))
}

/// Quoting escapes control characters.
fn quoted(name: &str) -> String {
    let shown: String = name.chars().take(SHOWN_CHARS).collect();
    let cut = if shown.len() < name.len() { "..." } else { "" };
    format!("{shown:?}{cut}")
}

fn permute(table: &Tensor, places: &[usize]) -> Result<Tensor, Error> {
    let size = table.spec().dtype().size();
    let mut data = Vec::with_capacity(table.bytes().len());
    for row in table.bytes().chunks_exact(places.len() * size) {
        for place in places {
            data.extend_from_slice(&row[place * size..][..size]);
        }
    }
    let mut permuted = Tensor::from_bytes(table.spec().clone(), data)?;
    permuted.origin = table.origin.clone();
    Ok(permuted)
}

#[cfg(test)]
mod tests {
    use crate::{Error, Schema, Tensors, files};

    fn table(text: &str) -> Tensors {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("table.csv");
        std::fs::write(&path, text).unwrap();
        files::read(&path).unwrap()
    }

    fn names(list: &[&str]) -> Vec<String> {
        list.iter().map(|name| name.to_string()).collect()
    }

    #[test]
    fn a_heading_names_columns_only_one_for_one() {
        for text in [
            "a,b\n1,2",
            "Title\n,a,b\n0,1,2\n1,3,4",
            "a b\n1 2",
            "\"a\";b\n1,5;2",
        ] {
            assert_eq!(
                table(text).columns(),
                Some(&names(&["a", "b"])[..]),
                "{text}"
            );
        }
        for text in [
            "1.0,2",
            "a\n1\n2",
            "a,a\n1,2",
            "a,,b\n1,2,3",
            "a,b\n1,2,3",
            ",0,1\n0,1.5,2.5",
        ] {
            assert_eq!(table(text).columns(), None, "{text}");
        }
    }

    #[test]
    fn columns_follow_the_names() {
        let order = names(&["c", "a", "b"]);
        let matrix = table("a,b,c\n1,2,3\n4,5,6")
            .in_column_order(&order)
            .unwrap();
        assert_eq!(matrix, table("3,1,2\n6,4,5"));
        assert_eq!(matrix.columns(), Some(&order[..]));

        let row = table("a,b,c\ntrue,false,false")
            .in_column_order(&order)
            .unwrap();
        assert_eq!(row.as_slice()[0].to_f64(), [0.0, 1.0, 0.0]);
        let wide = crate::TensorSpec::new("", crate::DType::Bool, &[1, 3]).unwrap();
        assert!(row.arrange(&Schema::new(vec![wide]).unwrap()).is_ok());

        let unnamed = table("1,2,3");
        assert_eq!(unnamed.in_column_order(&order).unwrap(), unnamed);
    }

    #[test]
    fn other_names_are_a_mismatch() {
        let long = "\x1b".repeat(100_000);
        for (wanted, cause) in [
            (&["a", "x"][..], "\"x\" of the template is missing"),
            (&["a"], "\"b\" is not in the template"),
            (&[], "\"a\" is not in the template"),
            (&["a", "b", "a"], "twice"),
            (&[&long], "... of the template"),
        ] {
            let Err(Error::Mismatch(message)) = table("a,b\n1,2").in_column_order(&names(wanted))
            else {
                panic!("{cause}");
            };
            assert!(message.contains(cause), "{message}");
            assert!(message.len() < 1000 && !message.contains('\x1b'));
        }
    }
}
