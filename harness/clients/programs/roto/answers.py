"""What the Roto programs should return, worked out in other ways. Roto has no second implementation."""

import math


def fibonacci(n: int) -> int:
    current, following = 0, 1
    for _ in range(n):
        current, following = following, current + following
    return current


def orders(n: int) -> int:
    total = 0
    for i in range(n):
        quantity = 1 + i % 12
        amount = (100 + i * 37 % 900) * quantity
        if quantity >= 10:
            total += amount - amount * 15 // 100 + 1
        elif i * 7 % 50 < 5:
            total += amount - amount * 5 // 100 + 1
        else:
            total += amount
    return total


def sort(n: int) -> int:
    checksum = 0
    for value in sorted(pow(48271, i + 1, 2147483647) for i in range(n)):
        checksum = (checksum * 31 + value) % 1000000007
    return checksum


def sieve(n: int) -> int:
    return sum(all(i % divisor for divisor in range(2, math.isqrt(i) + 1)) for i in range(2, n))
