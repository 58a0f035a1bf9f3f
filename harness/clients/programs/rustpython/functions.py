"""Each program is one function on numbers, since rustpython-jit has no lists, and no calls but recursive ones."""


def stairs(n: int) -> int:
    """The ways to climb n stairs, taking one, two or three at a time."""
    if n < 0:
        return 0
    if n == 0:
        return 1
    return stairs(n - 1) + stairs(n - 2) + stairs(n - 3)


def collatz(n: int) -> int:
    """The length of the longest Collatz sequence that starts below n."""
    longest = 0
    start = 1
    while start < n:
        value = start
        steps = 0
        while value != 1:
            if value % 2 == 0:
                value = value // 2
            else:
                value = 3 * value + 1
            steps += 1
        if steps > longest:  # noqa: PLR1730, since `max` is a call
            longest = steps
        start += 1
    return longest


def primes(n: int) -> int:
    """Counts the primes below n by trial division."""
    count = 0
    candidate = 2
    while candidate < n:
        is_prime = True
        divisor = 2
        while is_prime and divisor * divisor <= candidate:
            if candidate % divisor == 0:
                is_prime = False
            divisor += 1
        if is_prime:
            count += 1
        candidate += 1
    return count


def mandelbrot(n: int) -> int:
    """Counts the points of an n by n grid that are in the Mandelbrot set."""
    inside = 0
    row = 0
    while row < n:
        column = 0
        while column < n:
            real = column / n * 3.0 - 2.0
            imaginary = row / n * 2.0 - 1.0
            x = 0.0
            y = 0.0
            steps = 0
            while steps < 100 and x * x + y * y <= 4.0:
                next_x = x * x - y * y + real
                y = 2.0 * x * y + imaginary
                x = next_x
                steps += 1
            if steps == 100:
                inside += 1
            column += 1
        row += 1
    return inside
