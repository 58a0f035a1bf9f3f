/** Each program is one method, since ristretto_jit compiles no calls. */
public class Programs {
    /** Multiplies two n by n matrices, and sums the product. */
    static long matrices(int n) {
        double[][] a = new double[n][n];
        double[][] b = new double[n][n];
        double[][] c = new double[n][n];
        double total = 0;
        for (int i = 0; i < n; i++) {
            for (int j = 0; j < n; j++) {
                a[i][j] = i + 0.5 * j;
                b[i][j] = i - 0.25 * j;
            }
        }
        for (int i = 0; i < n; i++) {
            for (int j = 0; j < n; j++) {
                for (int k = 0; k < n; k++) {
                    c[i][j] += a[i][k] * b[k][j];
                }
            }
        }
        for (int i = 0; i < n; i++) {
            for (int j = 0; j < n; j++) {
                total += c[i][j];
            }
        }
        return (long) total;
    }

    /** Counts the primes below n with the sieve of Eratosthenes. */
    static long sieve(int n) {
        boolean[] composite = new boolean[n];
        for (int p = 2; p * p < n; p++) {
            if (!composite[p]) {
                for (int multiple = p * p; multiple < n; multiple += p) {
                    composite[multiple] = true;
                }
            }
        }
        int count = 0;
        for (int i = 2; i < composite.length; i++) {
            if (!composite[i]) {
                count++;
            }
        }
        return count;
    }

    /** Sorts n pseudo-random numbers by Shell's method, and gives a checksum of their order. */
    static long sort(int n) {
        int[] values = new int[n];
        int seed = 1;
        long checksum = 0;
        for (int i = 0; i < values.length; i++) {
            seed = seed * 1103515245 + 12345;
            values[i] = seed >>> 8;
        }
        for (int gap = values.length / 2; gap > 0; gap /= 2) {
            for (int i = gap; i < values.length; i++) {
                int value = values[i];
                int j = i;
                while (j >= gap && values[j - gap] > value) {
                    values[j] = values[j - gap];
                    j -= gap;
                }
                values[j] = value;
            }
        }
        for (int i = 0; i < values.length; i++) {
            checksum = checksum * 31 + values[i];
        }
        return checksum;
    }

    /** Counts n pseudo-random keys in a hash table with linear probing, and sums the counts' squares. */
    static long hashing(int n) {
        int capacity = 1 << 14;
        int[] keys = new int[capacity];
        int[] counts = new int[capacity];
        int seed = 1;
        long total = 0;
        for (int i = 0; i < n; i++) {
            seed = seed * 1103515245 + 12345;
            int key = (seed >>> 8) % 10000 + 1;
            int hash = key * 0x85ebca6b;
            int slot = (hash ^ (hash >>> 16)) & (capacity - 1);
            while (keys[slot] != 0 && keys[slot] != key) {
                slot = (slot + 1) & (capacity - 1);
            }
            keys[slot] = key;
            counts[slot]++;
        }
        for (int i = 0; i < counts.length; i++) {
            total += (long) counts[i] * counts[i];
        }
        return total;
    }

    /** Prints what the named program returns on a JVM. */
    public static void main(String[] arguments) throws ReflectiveOperationException {
        int n = Integer.parseInt(arguments[1]);
        System.out.println(Programs.class.getDeclaredMethod(arguments[0], int.class).invoke(null, n));
    }
}
