//! num-bigint-dig's products, modular powers, square roots and decimal digits.

use num_bigint_dig::BigUint;

programs::main!(|rounds| {
    let mut sum = 0u64;
    for round in 0..rounds as u32 {
        let factorial: BigUint = (1..1500 + round).map(BigUint::from).product();
        let square = &factorial * &factorial;
        let modulus = (BigUint::from(1u32) << 1279) - 1u32;
        let power = (&factorial % &modulus).modpow(&(&modulus - 2u32), &modulus);
        let digits = (square + power).sqrt().to_string();
        sum = sum.wrapping_mul(3) ^ programs::checksum(digits.as_bytes());
    }
    sum
});
