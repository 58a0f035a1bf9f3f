/** Methods that reach the rare paths of the helper bodies. Each takes an index. */
public class Edges {
    static long bytes(int i) { byte[] a = new byte[3]; a[i] = (byte) (200 + i); return a[1] + a[i]; }
    static long chars(int i) { char[] a = new char[3]; a[i] = (char) (i - 9); return a[1] + a[i]; }
    static long shorts(int i) { short[] a = new short[3]; a[i] = (short) (40000 + i); return a[1] + a[i]; }
    static long ints(int i) { int[] a = new int[3]; a[i] = i - 9; return a[1] + a[i]; }
    static long longs(int i) { long[] a = new long[3]; a[i] = (long) i << 40; return a[1] + a[i]; }
    static long floats(int i) { float[] a = new float[3]; a[i] = i + 0.5f; return (long) (4 * (a[1] + a[i])); }
    static long doubles(int i) { double[] a = new double[3]; a[i] = i + 0.5; return (long) (4 * (a[1] + a[i])); }
    static long load(int i) { int[] a = new int[3]; return a[i] + a.length; }
    static long rows(int i) { int[][] a = new int[3][2]; return a[i][i] + a[i].length; }
    static long size(int i) { int[] a = new int[i % 100]; a[0] = 7; return a[0] + a.length; }
    static long rowSize(int i) { return (new int[2][i % 100]).length; }
    static long nullArray(int i) { int[] a = i == 1 ? new int[2] : null; return a[1]; }

    static long loop(int i) {
        int[] a = new int[50];
        long total = 0;
        for (int j = 0; j < i; j++) {
            a[j] += j;
            total += a[j / 2];
        }
        return total;
    }

    /** Prints what each method returns or throws for each index, a line at a time. */
    public static void main(String[] arguments) throws IllegalAccessException {
        for (var method : Edges.class.getDeclaredMethods()) {
            if (method.getReturnType() != long.class) {
                continue;
            }
            for (int i : new int[] {Integer.MIN_VALUE, -1, 0, 1, 2, 3, 50, 51, Integer.MAX_VALUE}) {
                String outcome;
                try {
                    outcome = method.invoke(null, i).toString();
                } catch (java.lang.reflect.InvocationTargetException thrown) {
                    outcome = thrown.getCause().getClass().getSimpleName();
                }
                System.out.println(method.getName() + " " + i + " " + outcome);
            }
        }
    }
}
