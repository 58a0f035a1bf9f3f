//! A filter of several taps over 16-bit samples, and the peak of what it gives, written with iterators.

fn filter(taps: &[i32], samples: &[i16], out: &mut [i32]) {
    out.fill(0);
    for (delay, &tap) in taps.iter().enumerate() {
        for (sum, &sample) in out.iter_mut().zip(&samples[delay..]) {
            *sum += tap * i32::from(sample);
        }
    }
}

programs::main!(|rounds| {
    let mut random = programs::Random(1);
    let count = 5000 + random.below(100) as usize;
    let samples: Vec<_> = (0..count).map(|_| random.below(65536) as i16).collect();
    let (mut out, mut peaks) = (vec![0; count - 16], 0u64);
    for _ in 0..40 * rounds {
        let taps: Vec<_> = (0..8 + random.below(8)).map(|_| random.below(200) as i32 - 100).collect();
        filter(&taps, &samples, &mut out);
        peaks += out.iter().fold(0, |peak, sum| sum.abs().max(peak)) as u64;
    }
    peaks
});
