//! Criterion benchmarks of the kernels: `cargo bench -p fastshare-core`.

use criterion::{Criterion, Throughput};
use fastshare_core::{Backend, Decoder, Field, LayoutKind, Request, Scheme, TILE_BLOCKS};

fn scheme(kind: LayoutKind, clients: usize) -> Scheme {
    let mut request = Request::new(clients, clients / 10, clients / 10);
    request.kind = Some(kind);
    let layout = request.plan().unwrap().layout;
    Scheme::new(
        layout,
        Field::covering(1 << 28, layout.length()).unwrap()[0],
    )
    .unwrap()
}

fn transform(criterion: &mut Criterion) {
    const TILES: usize = 16;
    let mut group = criterion.benchmark_group("transform");
    for clients in [100, 1000, 10_000] {
        let expected = scheme(LayoutKind::Packed, clients).transform_only(TILES);
        for backend in Backend::available() {
            let scheme = scheme(LayoutKind::Packed, clients).with_backend(backend);
            group.throughput(Throughput::Elements(
                (TILES * TILE_BLOCKS * scheme.layout().length()) as u64,
            ));
            group.bench_function(format!("{}/{clients}", backend.name()), |bencher| {
                bencher.iter(|| assert_eq!(scheme.transform_only(TILES), expected));
            });
        }
    }
}

fn sharing(criterion: &mut Criterion) {
    let secrets: Vec<u32> = (0..100_000).collect();
    for &kind in LayoutKind::ALL {
        let scheme = scheme(kind, 100);
        let mut group = criterion.benchmark_group(kind.to_string());
        let field = scheme.field();
        let blocks = scheme.blocks(secrets.len());
        let mut shares = vec![vec![0; field.packed_len(blocks)]; 100];
        let mut outputs: Vec<_> = shares
            .iter_mut()
            .map(Vec::as_mut_slice)
            .enumerate()
            .collect();
        let mut share = || {
            scheme
                .share_packed(&secrets, &mut rand::rng(), &mut outputs)
                .unwrap()
        };
        share();
        group.throughput(Throughput::Elements(secrets.len() as u64));
        group.bench_function("share", |bencher| bencher.iter(&mut share));

        let shares: Vec<&[u8]> = shares[..90].iter().map(Vec::as_slice).collect();
        let decoder = Decoder::new(&scheme, &(0..90).collect::<Vec<_>>()).unwrap();
        let mut decoded = vec![0; secrets.len()];
        decoder.reconstruct(&shares, &mut decoded).unwrap();
        assert_eq!(decoded, secrets);
        group.bench_function("reconstruct", |bencher| {
            bencher.iter(|| decoder.reconstruct(&shares, &mut decoded))
        });
        group.bench_function("sum", |bencher| {
            bencher.iter(|| field.sum_packed(&shares, blocks).unwrap())
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    transform(&mut criterion);
    sharing(&mut criterion);
    criterion.final_summary();
}
