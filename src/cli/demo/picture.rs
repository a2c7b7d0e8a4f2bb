//! Sample pictures: a landscape for every number, as a PNG.

use std::f32::consts::TAU;
use std::io::{self, Write};

use flate2::write::ZlibEncoder;
use flate2::{Compression, Crc};

const WIDTH: usize = 320;
const HEIGHT: usize = 200;
const RIDGES: usize = 4;

/// The palette: a gradient for the sky, a shade for each ridge, and the sun.
const SKY_SHADES: usize = 96;
const SUN: usize = SKY_SHADES + RIDGES;

/// Shades of sky that a pixel may stray by. Grain gives the file the size of a real thumbnail.
const GRAIN: usize = 8;

type Colour = [f32; 3];

pub fn landscape(number: u32) -> io::Result<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(number.into());
    let palette = palette(random.f32());
    let ridges: Vec<_> = (0..RIDGES).map(|ridge| skyline(ridge, &mut random)).collect();
    let (sun_x, sun_y) = (random.usize(40..WIDTH - 40), random.usize(35..85));
    let sun_radius = random.usize(12..28);

    let mut rows = Vec::with_capacity((WIDTH + 1) * HEIGHT);
    for y in 0..HEIGHT {
        // Each row names its filter, and 0 is none.
        rows.push(0);
        rows.extend((0..WIDTH).map(|x| {
            let in_sun = x.abs_diff(sun_x).pow(2) + y.abs_diff(sun_y).pow(2) < sun_radius.pow(2);
            let shade = match ridges.iter().rposition(|skyline| y >= skyline[x]) {
                Some(ridge) => SKY_SHADES + ridge,
                None if in_sun => SUN,
                None => {
                    (y * SKY_SHADES * 3 / 2 / HEIGHT + random.usize(..GRAIN)).min(SKY_SHADES - 1)
                }
            };
            shade as u8
        }));
    }
    png(&palette, &rows)
}

/// The height of a ridge at each column. Nearer ridges are lower.
fn skyline(ridge: usize, random: &mut fastrand::Rng) -> Vec<usize> {
    let base = HEIGHT as f32 * (0.52 + 0.11 * ridge as f32);
    let waves = [(1.0, 14.0), (2.7, 7.0), (7.0, 2.5)]
        .map(|(cycles, height)| (cycles * (0.7 + random.f32()), height, random.f32()));
    let height = |x: usize| {
        let along = x as f32 / WIDTH as f32;
        let wave = |&(cycles, height, phase): &(f32, f32, f32)| {
            height * (TAU * (cycles * along + phase)).sin()
        };
        (base + waves.iter().map(wave).sum::<f32>()) as usize
    };
    (0..WIDTH).map(height).collect()
}

fn palette(hue: f32) -> Vec<u8> {
    let tint = |hue: f32, level: f32, strength: f32| -> Colour {
        [0.0, 0.33, 0.67].map(|phase| level + strength * (TAU * (hue + phase)).cos())
    };
    let (zenith, horizon, ground) =
        (tint(hue, 0.42, 0.22), tint(hue + 0.2, 0.82, 0.17), tint(hue, 0.13, 0.06));
    let mix = |from: Colour, to: Colour, share: f32| -> Colour {
        std::array::from_fn(|channel| from[channel] + (to[channel] - from[channel]) * share)
    };
    let sky = (0..SKY_SHADES).map(|shade| mix(zenith, horizon, shade as f32 / SKY_SHADES as f32));
    let ridges = (0..RIDGES).map(|ridge| mix(horizon, ground, 0.4 + 0.2 * ridge as f32));
    let colours = sky.chain(ridges).chain([[1.0, 0.97, 0.88]]);
    colours.flatten().map(|level| (level * 255.0) as u8).collect()
}

fn png(palette: &[u8], rows: &[u8]) -> io::Result<Vec<u8>> {
    let mut pixels = ZlibEncoder::new(Vec::new(), Compression::fast());
    pixels.write_all(rows)?;
    let size = [WIDTH, HEIGHT].map(|side| (side as u32).to_be_bytes());
    // Eight bits a pixel, from a palette, not interlaced.
    let header = [size.as_flattened(), &[8, 3, 0, 0, 0]].concat();

    let mut file = b"\x89PNG\r\n\x1a\n".to_vec();
    let chunks =
        [(b"IHDR", &*header), (b"PLTE", palette), (b"IDAT", &pixels.finish()?), (b"IEND", &[])];
    for (kind, data) in chunks {
        let chunk = [kind, data].concat();
        let mut checksum = Crc::new();
        checksum.update(&chunk);
        file.extend((data.len() as u32).to_be_bytes());
        file.extend(chunk);
        file.extend(checksum.sum().to_be_bytes());
    }
    Ok(file)
}
