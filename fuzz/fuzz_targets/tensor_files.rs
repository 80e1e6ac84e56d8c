//! The readers of tensors: text as it comes, and the binary formats as edits of valid files.
#![no_main]

use std::sync::LazyLock;

use fastsecagg_tensor::{Tensor, Tensors, files};

const NAMES: [&str; 4] = ["a.npy", "a.npz", "a.safetensors", "a.csv"];

static VALID: LazyLock<[Vec<u8>; 4]> = LazyLock::new(|| {
    let tensors = Tensors::new(vec![
        Tensor::from_values("w", &[2, 3], &[1.5f32; 6]).unwrap(),
    ])
    .unwrap();
    NAMES.map(|name| {
        let path =
            std::env::temp_dir().join(format!("fastsecagg-fuzz-{}-{name}", std::process::id()));
        files::write(&path, &tensors).unwrap();
        std::fs::read(&path)
            .and_then(|bytes| std::fs::remove_file(&path).map(|()| bytes))
            .unwrap()
    })
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, rest)) = data.split_first() else {
        return;
    };
    let format = usize::from(choice & 3);
    let expected = Some(usize::from(choice >> 3)).filter(|&count| count > 0);
    let mut bytes = rest.to_vec();
    if choice & 4 == 0 {
        bytes.clone_from(&VALID[format]);
        fastsecagg_fuzz::edit(&mut bytes, rest);
    }
    match files::read_bytes(NAMES[format].as_ref(), bytes.into(), expected) {
        Ok(tensors) => tensors
            .as_slice()
            .iter()
            .for_each(|one| assert_eq!(one.to_f64().len(), one.spec().count())),
        Err(error) => assert!(
            !error.to_string().contains('\x1b'),
            "a file reached the terminal"
        ),
    }
});
