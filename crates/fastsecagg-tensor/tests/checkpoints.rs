//! The metadata of safetensors files, and checkpoints in shards.

use std::collections::BTreeMap;
use std::path::Path;

use fastsecagg_tensor::{Error, Tensor, Tensors, files};

const INDEX: &str = "model.safetensors.index.json";

fn tensors(names: &[&str]) -> Tensors {
    let tensor = |name: &&str| Tensor::from_values(name, &[2], &[1f32, 2.0]).unwrap();
    Tensors::new(names.iter().map(tensor).collect()).unwrap()
}

fn metadata(keys: &[&str], value: &str) -> BTreeMap<String, String> {
    keys.iter().map(|&key| (key.into(), value.into())).collect()
}

fn write_shard(directory: &Path, file: &str, names: &[&str]) {
    let shard = tensors(names).with_metadata(metadata(&["format", file], file));
    files::write(&directory.join(file), &shard).unwrap();
}

/// Reads an index beside shards that hold `a b`, `c` and `b c`.
fn read_index(weight_map: &str) -> Result<Tensors, Error> {
    let directory = tempfile::tempdir().unwrap();
    write_shard(directory.path(), "1.safetensors", &["a", "b"]);
    write_shard(directory.path(), "2.safetensors", &["c"]);
    write_shard(directory.path(), "3.safetensors", &["b", "c"]);
    let index = directory.path().join(INDEX);
    let weight_map = weight_map.replace('*', ".safetensors");
    std::fs::write(&index, format!(r#"{{"weight_map": {weight_map}}}"#)).unwrap();
    files::read(&index)
}

#[test]
fn metadata_is_kept_in_order_and_not_compared() {
    let directory = tempfile::tempdir().unwrap();
    let plain = tensors(&["w"]);
    let labelled = plain
        .clone()
        .with_metadata(metadata(&["c", "a", "d", "b"], ""));
    assert_eq!(labelled, plain);

    let path = directory.path().join("m.safetensors");
    files::write(&path, &labelled).unwrap();
    assert_eq!(files::read(&path).unwrap().metadata(), labelled.metadata());
    let start = br#"{"__metadata__":{"a":"","b":"","c":"","d":""},"w""#;
    assert!(std::fs::read(&path).unwrap()[8..].starts_with(start));

    let path = directory.path().join("m.npz");
    files::write(&path, &labelled).unwrap();
    assert!(files::read(&path).unwrap().metadata().is_empty());
}

#[test]
fn shards_are_one_update() {
    let update = read_index(r#"{"c": "2*", "b": "1*", "a": "1*"}"#).unwrap();
    assert_eq!(update, tensors(&["a", "b", "c"]));
    assert_eq!(update.metadata()["format"], "1.safetensors");
    assert_eq!(update.metadata().len(), 3);
}

#[cfg(unix)]
#[test]
fn the_index_and_its_shards_may_be_links() {
    let blobs = tempfile::tempdir().unwrap();
    let snapshot = tempfile::tempdir().unwrap();
    write_shard(blobs.path(), "blob.safetensors", &["a"]);
    std::fs::write(
        blobs.path().join("blob"),
        r#"{"weight_map": {"a": "1.safetensors"}}"#,
    )
    .unwrap();
    for (blob, link) in [("blob", INDEX), ("blob.safetensors", "1.safetensors")] {
        std::os::unix::fs::symlink(blobs.path().join(blob), snapshot.path().join(link)).unwrap();
    }
    assert_eq!(
        files::read(&snapshot.path().join(INDEX)).unwrap(),
        tensors(&["a"])
    );
}

#[test]
fn a_wrong_index_is_refused() {
    for (weight_map, cause) in [
        ("{", "not JSON"),
        ("{}", "no \"weight_map\""),
        ("[]", "no \"weight_map\""),
        (r#"{"c": 2}"#, "plain file name"),
        (r#"{"c": "../2*"}"#, "plain file name"),
        (r#"{"c": "model*.index.json"}"#, "plain file name"),
        (r#"{"c": "4*"}"#, "shard \"4.safetensors\" cannot be read"),
        (r#"{"c": "2*", "d": "2*"}"#, "\"d\" is missing"),
        (r#"{"a": "1*"}"#, "not listed"),
        (
            r#"{"a": "1*", "b": "1*", "c": "3*"}"#,
            "belongs in one shard",
        ),
    ] {
        let message = read_index(weight_map).unwrap_err().to_string();
        assert!(
            message.contains(cause) && message.contains(INDEX),
            "{message}"
        );
    }
}

#[test]
fn an_index_is_not_written() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(INDEX);
    let update = tensors(&["a"]);
    for refusal in [
        files::check_format(&path, &update.schema()),
        files::write(&path, &update),
    ] {
        assert!(
            refusal
                .unwrap_err()
                .to_string()
                .contains("ends in .safetensors")
        );
    }
    assert!(!path.exists());
}
