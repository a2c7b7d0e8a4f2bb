//! Trace files: lines of `key` or `key size`, plain or gzipped.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::Command;

use crate::object::Object;
use crate::{Result, process, workload};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

pub fn read(path: &Path) -> Result<Vec<Object>> {
    let read = || {
        let bytes = fs::read(path)?;
        if bytes.starts_with(&GZIP_MAGIC) {
            return parse(&process::output(Command::new("gzip").args(["-dc", "--"]).arg(path))?);
        }
        parse(&String::from_utf8(bytes).map_err(|_| "it is neither UTF-8 text nor gzip")?)
    };
    read().map_err(|error| format!("{}: {error}", path.display()).into())
}

/// A key without a size gets the size of a generated image.
fn parse(text: &str) -> Result<Vec<Object>> {
    let mut objects = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let mut words = line.trim_start_matches('\u{feff}').split_whitespace();
        let Some(name) = words.next() else { continue };
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        let key = hasher.finish();
        objects.push(match (words.next().map(str::parse), words.next()) {
            (None, _) => workload::image(key),
            (Some(Ok(size)), None) => Object { key, size },
            _ => return Err(format!("line {}: expected `key` or `key size`", index + 1).into()),
        });
    }
    if objects.is_empty() { Err("it holds no request".into()) } else { Ok(objects) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_keeps_its_sizes_and_a_bad_line_is_named() {
        let objects = parse("\u{feff}a 10\r\n\nb\na 10\n").unwrap();
        assert_eq!((objects.len(), objects[0].size, objects[0]), (3, 10, objects[2]));
        assert!(parse("a 1\nb two").unwrap_err().to_string().starts_with("line 2"));
    }

    #[test]
    fn a_gzipped_trace_reads_like_the_plain_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("trace");
        fs::write(&path, "a 10\nb 20\n").unwrap();
        process::output(Command::new("gzip").arg("--keep").arg(&path)).unwrap();
        assert_eq!(read(&path.with_extension("gz")).unwrap(), read(&path).unwrap());
    }
}
