//! Files as other tools write them, damaged files, and our own output.

use std::io::Write;

use fastsecagg_tensor::{DType, Error, Schema, Tensor, TensorSpec, Tensors, files};

fn read_as(name: &str, bytes: impl AsRef<[u8]>, expected: Option<usize>) -> Result<Tensors, Error> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    expected.map_or_else(
        || files::read(&path),
        |count| files::read_like(&path, &Schema::vector(count).unwrap()),
    )
}

fn contents(tensors: Result<Tensors, Error>) -> (Vec<usize>, Vec<f64>) {
    let tensors = tensors.unwrap();
    (
        tensors.as_slice()[0].spec().shape().to_vec(),
        tensors.as_slice()[0].to_f64(),
    )
}

fn assert_refused(name: &str, bytes: impl AsRef<[u8]>, cause: &str) {
    let message = read_as(name, bytes, None).unwrap_err().to_string();
    assert!(
        message.contains(cause) && message.contains(name),
        "{message}"
    );
}

fn npy(version: u8, descr: &str, fortran: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header =
        format!("{{'descr': {descr}, 'fortran_order': {fortran}, 'shape': {shape}, }}   \n");
    let length = (header.len() as u32).to_le_bytes();
    [
        b"\x93NUMPY",
        &[version, 0][..],
        &length[..if version == 1 { 2 } else { 4 }],
        header.as_bytes(),
        data,
    ]
    .concat()
}

fn zip(entries: &[(&str, &[u8])], method: zip::CompressionMethod, zip64: bool) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in entries {
        archive
            .start_file(
                *name,
                zip::write::SimpleFileOptions::default()
                    .compression_method(method)
                    .large_file(zip64),
            )
            .unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn every_type(with_bfloat: bool) -> Tensors {
    let shapes: [&[usize]; 4] = [&[3], &[], &[2, 0], &[2, 1, 3]];
    let tensor = |(&dtype, shape): (&DType, &[usize])| {
        let spec = TensorSpec::new(&format!("layer/{dtype}.é"), dtype, shape).unwrap();
        let bytes: Vec<u8> = (0..spec.byte_len())
            .map(|index| index as u8 % if dtype == DType::Bool { 2 } else { 61 })
            .collect();
        Tensor::from_bytes(spec, bytes).unwrap()
    };
    let dtypes = DType::ALL
        .iter()
        .rev()
        .filter(|&&dtype| with_bfloat || dtype != DType::BF16);
    Tensors::new(dtypes.zip(shapes.into_iter().cycle()).map(tensor).collect()).unwrap()
}

fn written(name: &str, tensors: &Tensors) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    files::write(&directory.path().join(name), tensors).unwrap();
    assert_eq!(
        std::fs::read_dir(&directory).unwrap().count(),
        1,
        "no temporary file may stay"
    );
    std::fs::read(directory.path().join(name)).unwrap()
}

#[test]
fn names_shapes_and_types_survive_a_round_trip() {
    assert_eq!(
        read_as("a.NPZ", written("a.npz", &every_type(false)), None).unwrap(),
        every_type(false)
    );
    let back = read_as(
        "a.SafeTensors",
        written("a.safetensors", &every_type(true)),
        None,
    )
    .unwrap();
    assert!(
        every_type(true)
            .as_slice()
            .iter()
            .all(|tensor| back.get(tensor.spec().name()) == Some(tensor))
    );
    let ordered = Tensors::new(
        ["z", "a", "m"]
            .map(|name| Tensor::from_values(name, &[1], &[1f32]).unwrap())
            .into(),
    )
    .unwrap();
    assert_eq!(
        read_as("a.safetensors", written("a.safetensors", &ordered), None).unwrap(),
        ordered
    );

    for tensor in [
        Tensor::from_values("", &[2, 2], &[i64::MIN, 5, 1, i64::MAX]),
        Tensor::from_values("", &[2], &[u64::MAX, 0]),
        Tensor::from_values("", &[2, 3], &[0.0, 1.0, 2.0, 0.1, -1e-300, 1e22]),
    ] {
        let tensors = Tensors::new(vec![tensor.unwrap()]).unwrap();
        for name in ["a.npy", "a.csv", "a.tsv", "a.txt"] {
            assert_eq!(
                read_as(name, written(name, &tensors), None).unwrap(),
                tensors,
                "{name}"
            );
        }
    }
}

#[test]
fn npy_in_any_version_order_and_endianness() {
    let big_fortran: Vec<u8> = [1i16, 4, 2, 5, 3, 6]
        .iter()
        .flat_map(|value| value.to_be_bytes())
        .collect();
    for version in 1..=3 {
        let read = read_as(
            "a.npy",
            npy(version, "'>i2'", "True", "(2, 1, 3)", &big_fortran),
            None,
        );
        assert_eq!(
            contents(read),
            (vec![2, 1, 3], vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0])
        );
    }
    assert_eq!(
        contents(read_as(
            "a.npy",
            npy(1, "'<f2'", "False", "()", &[0, 0x3e]),
            None
        )),
        (vec![], vec![1.5])
    );
}

#[test]
fn npz_stored_or_deflated() {
    let (numbers, words) = (
        npy(1, "'|u1'", "False", "(2,)", &[7, 8]),
        npy(1, "'<U1'", "False", "(1,)", b"a\0\0\0"),
    );
    for method in [
        zip::CompressionMethod::Stored,
        zip::CompressionMethod::Deflated,
    ] {
        let read = read_as("a.npz", zip(&[("w.npy", &numbers)], method, true), None).unwrap();
        assert_eq!(read.get("w").unwrap().values(), Some(vec![7u8, 8]));
        assert_refused(
            "a.npz",
            zip(&[("w.npy", &numbers), ("labels.npy", &words)], method, true),
            "\"labels\"",
        );
        assert_refused(
            "a.npz",
            zip(&[("model/data.pkl", b"")], method, false),
            "safetensors",
        );
    }
}

#[test]
fn what_cannot_be_summed_is_refused_by_name() {
    assert_refused(
        "a.npy",
        npy(1, "'<c16'", "False", "(1,)", &[0; 16]),
        "complex",
    );
    assert_refused(
        "a.npy",
        npy(1, "'|O'", "False", "(1,)", b"\x80\x04"),
        "safetensors",
    );
    assert_refused(
        "a.npy",
        npy(1, "[('x', '<f4')]", "False", "(1,)", &[0; 4]),
        "structured",
    );
    assert_refused("model.pt", b"PK", "safetensors.torch.save_file");
    assert_refused("a.json", b"[1]", ".safetensors, .npz");
    assert_refused("a.npy", b"", "empty");
}

#[test]
fn every_truncation_is_refused() {
    let one = Tensors::vector(&[1.5f32; 9]).unwrap();
    for (name, whole) in ["a.npy", "a.npz", "a.safetensors"].map(|name| (name, written(name, &one)))
    {
        for cut in 0..whole.len() {
            assert!(
                read_as(name, &whole[..cut], None).is_err(),
                "{name} cut at {cut}"
            );
        }
    }
}

#[test]
fn huge_claims_are_refused_without_allocating_them() {
    assert_refused(
        "a.npy",
        npy(1, "'<f8'", "False", "(60000000000,)", &[0; 8]),
        "truncated",
    );
    assert_refused(
        "a.npy",
        npy(1, "'<f8'", "False", "(4294967296, 4294967296, 0)", &[]),
        "larger than any file",
    );
    assert_refused(
        "a.npy",
        npy(2, "'<f8'", "False", &"(".repeat(9000), &[]),
        "damaged",
    );
    assert_refused(
        "a.npy",
        b"\x93NUMPY\x02\x00\xff\xff\xff\xff{",
        "claims 4294967295 bytes",
    );
    assert_refused(
        "a.safetensors",
        [&u64::MAX.to_le_bytes()[..], b"{}"].concat(),
        "damaged",
    );
    let header =
        br#"{"w":{"dtype":"F32","shape":[1000000000000],"data_offsets":[0,4000000000000]}}"#;
    assert_refused(
        "a.safetensors",
        [&(header.len() as u64).to_le_bytes()[..], header].concat(),
        "truncated",
    );

    // The entry and the array in it agree on 4 GB, and a few bytes are there.
    let array = npy(1, "'|u1'", "False", "(4000000000,)", &[]);
    let mut archive = zip(
        &[("w.npy", &array)],
        zip::CompressionMethod::Deflated,
        false,
    );
    let directory = archive
        .windows(4)
        .position(|bytes| bytes == b"PK\x01\x02")
        .unwrap();
    for offset in [22, directory + 24] {
        archive[offset..offset + 4]
            .copy_from_slice(&(4_000_000_000 + array.len() as u32).to_le_bytes());
    }
    assert_refused("a.npz", archive, "more than the file can hold");
}

#[test]
fn text_from_numpy_pandas_and_spreadsheets_reads_like_the_clean_file() {
    let matrix = (vec![2, 2], vec![1.5, -2.0, 1.2e-5, 4.25]);
    for text in [
        "1.5,-2\n1.2E-05,4.25\n",
        "# weights\n1.500000e+00 -2.000000e+00\n1.200000e-05 4.250000e+00\n",
        "1.5\t-2\r\n\r\n1.2E-05\t4.25\r\n\t\r\n",
        "sep=;\n1,5;-2\n1,2E-05;4,25\n;\n",
        "Layer 1 export\n\na,b\n1.5, -2\n0.000012, 4.25",
        ",0,1\n0,1.5,-2.0\n1,1.2e-05,4.25\n",
        "Unnamed: 0,x,y\nfirst,1.5,-2.0\nsecond,1.2e-05,4.25\n",
        "\"a\",\"b\"\r\"1,5\",\"\u{2212}2\"\r\"1,2E-05\",\"4,25\"\r",
        ",,,\n,1.5,-2,\n,1.2E-05,4.25,\n",
    ] {
        let wide = |order: fn(u16) -> [u8; 2], mark: &str| {
            format!("{mark}{text}")
                .encode_utf16()
                .flat_map(order)
                .collect::<Vec<u8>>()
        };
        for bytes in [
            text.into(),
            format!("\u{feff}{text}").into(),
            wide(u16::to_le_bytes, "\u{feff}"),
            wide(u16::to_be_bytes, "\u{feff}"),
            wide(u16::to_le_bytes, ""),
        ] {
            assert_eq!(contents(read_as("A.CSV", bytes, None)), matrix, "{text:?}");
        }
    }
    for text in [
        &b"0.5,1,-3"[..],
        b"0.5\n1\n-3\n",
        b"gr\xf6\xdfe\n0,5\n1\n-3\n",
        b",0\n0,0.5\n1,1.0\n2,-3.0\n",
    ] {
        assert_eq!(
            contents(read_as("a.txt", text, None)),
            (vec![3], vec![0.5, 1.0, -3.0])
        );
    }
}

#[test]
fn ambiguous_text_is_settled_by_the_template_or_refused() {
    assert_refused("a.csv", "1,5\n2,25\n", "decimal comma");
    assert_eq!(
        contents(read_as("a.csv", "1,5\n2,25\n", Some(2))).1,
        [1.5, 2.25]
    );
    assert_eq!(
        contents(read_as("a.csv", "1,5\n2,25\n", Some(4))).1,
        [1.0, 5.0, 2.0, 25.0]
    );
    assert_refused("a.csv", "0\n1.5\n2.0\n", "header=False");
    assert_eq!(
        contents(read_as("a.csv", "0\n1.5\n2.0\n", Some(2))).1,
        [1.5, 2.0]
    );
    assert_eq!(
        contents(read_as("a.csv", "0\n1.5\n2.0\n", Some(3))).1,
        [0.0, 1.5, 2.0]
    );

    assert_refused("a.tsv", "1,234\t5\n", "thousands");
    assert_refused("a.csv", "1.234;5,5\n", "thousands");
    assert_refused("a.csv", "1.0,2.0,3.0\n4.0,5.0\n", "line 2 has 2 values");
    assert_refused("a.csv", "1.0,,3.0\n", "line 1 has \"\"");
    assert_refused("a.csv", "1.0\n#DIV/0!\n2.0\n", "line 2");
    assert_refused("a.csv", "a,b\n#REF!,1.5\n2.0,3.0\n", "line 2 has \"#REF!\"");
    assert_refused("a.csv", "N/A\n1.0\n", "line 1");
    assert_refused("a.csv", "just words\n", "no numbers");
}

#[test]
fn an_output_that_cannot_hold_the_result_is_found_early() {
    let problem = |name: &str, tensors: &Tensors| {
        files::check_format(name.as_ref(), &tensors.schema())
            .unwrap_err()
            .to_string()
    };
    assert!(problem("a.npy", &every_type(false)).contains("one tensor"));
    assert!(problem("a.npz", &every_type(true)).contains("bfloat16"));
    assert!(
        problem(
            "a.csv",
            &Tensors::new(vec![Tensor::from_values("", &[1, 1, 1], &[0u8]).unwrap()]).unwrap()
        )
        .contains("(1, 1, 1)")
    );
    assert!(
        files::check_writable("no/such/place/a.npy".as_ref())
            .unwrap_err()
            .to_string()
            .contains("does not exist")
    );
}

#[test]
fn a_failed_write_leaves_the_old_file_whole() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.npy");
    std::fs::write(&path, "old").unwrap();
    let result = files::write_atomically(&path, |out| {
        out.write_all(&[0; 100_000])
            .and(Err(std::io::ErrorKind::StorageFull.into()))
    });
    assert!(result.unwrap_err().to_string().contains("free some space"));
    assert_eq!(
        (
            std::fs::read(&path).unwrap(),
            std::fs::read_dir(&directory).unwrap().count()
        ),
        (b"old".to_vec(), 1)
    );
}
