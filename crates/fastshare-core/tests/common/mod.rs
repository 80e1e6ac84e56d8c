//! Schemes that the tests share.

use fastshare_core::{Field, Layout, LayoutKind, Request, Scheme};

pub fn planned(kind: LayoutKind, clients: usize, privacy: usize, dropouts: usize) -> Layout {
    let mut request = Request::new(clients, privacy, dropouts);
    request.kind = Some(kind);
    request.plan().unwrap().layout
}

pub fn scheme(layout: Layout, span: u128) -> Scheme {
    Scheme::new(layout, Field::covering(span, layout.length()).unwrap()[0]).unwrap()
}
