//! An AOF reads the same however it is split, and is clean once its torn tail is cut off.

use std::io::Read;

use slotmesh_aof::{Ending, Manifest, scan};

/// Where each command starts, and how the file ends.
type Scanned = (Vec<u64>, Result<Ending, String>);

/// The input is taken as a manifest and as a file of commands.
pub fn check(input: &[u8]) {
    if let Ok(manifest) = Manifest::parse(input) {
        assert!(manifest.parts().all(|part| !part.name.contains('/')));
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
    }

    let (starts, ending) = scanned(input);
    let split = scanned(Pieces { rest: input, piece_bytes: 1 + input.len() / 5, is_due: true });
    assert_eq!((&split.0, split.1.as_ref().ok()), (&starts, ending.as_ref().ok()));
    match ending {
        Ok(Ending::Torn(offset)) => {
            let (kept, ending) = scanned(&input[..offset as usize]);
            assert_eq!(ending, Ok(Ending::Clean));
            assert!(kept.iter().eq(starts.iter().filter(|&&start| start < offset)));
        }
        Ok(Ending::Clean) => {
            let padded = scanned(&[input, &[0; 9]].concat()[..]);
            assert_eq!(padded, (starts, Ok(Ending::Torn(input.len() as u64))));
        }
        Err(_) => {}
    }
}

fn scanned(source: impl Read) -> Scanned {
    let mut starts = Vec::new();
    let run = |_: slotmesh_protocol::resp::Argv, offset| {
        starts.push(offset);
        Ok(())
    };
    let ending = scan(source, 0, |_| {}, run).map_err(|damage| damage.to_string());
    (starts, ending)
}

/// Seems to end after each piece, so that a short file is read in several parts as a long one is.
struct Pieces<'a> {
    rest: &'a [u8],
    piece_bytes: usize,
    is_due: bool,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = if self.is_due { self.piece_bytes.min(buffer.len()) } else { 0 };
        self.is_due = !self.is_due;
        self.rest.read(&mut buffer[..len])
    }
}
