import bitronix.tm.*;
import bitronix.tm.resource.jdbc.PoolingDataSource;
import com.sun.management.OperatingSystemMXBean;
import java.io.*;
import java.lang.management.ManagementFactory;
import java.net.URI;
import java.sql.*;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.atomic.AtomicLong;

/**
 * One UPDATE in each of two databases, in a Bitronix transaction. Each thread has its own row.
 *
 *   BitronixBench JOURNAL_DIR POOL_SIZE URL URL
 *
 * Each line of input, `THREADS COMMITS`, runs a batch. The line that answers it has the nanoseconds
 * until that many commits were done, the nanoseconds of CPU time used, and each thread's commits.
 */
public class BitronixBench {
    static PoolingDataSource connect(URI url, int size) {
        PoolingDataSource source = new PoolingDataSource();
        source.setUniqueName(url.getPath().substring(1));
        source.setClassName("org.postgresql.xa.PGXADataSource");
        source.getDriverProperties().setProperty("url", "jdbc:postgresql://" + url.getHost() + ":" + url.getPort()
                + url.getPath() + "?user=" + url.getUserInfo() + "&sslmode=disable&gssEncMode=disable");
        source.setMinPoolSize(size);
        source.setMaxPoolSize(size);
        source.init();
        return source;
    }

    static void commit(BitronixTransactionManager manager, List<PoolingDataSource> sources, int row) throws Exception {
        manager.begin();
        for (PoolingDataSource source : sources)
            try (Connection c = source.getConnection();
                    PreparedStatement s = c.prepareStatement("UPDATE counter SET n = n + 1 WHERE id = ?")) {
                s.setInt(1, row);
                s.executeUpdate();
            }
        manager.commit();
    }

    static String batch(ExecutorService pool, BitronixTransactionManager manager, List<PoolingDataSource> sources,
            int threads, long goal) throws Exception {
        OperatingSystemMXBean system = ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);
        AtomicLong done = new AtomicLong(), elapsed = new AtomicLong();
        long cpu = system.getProcessCpuTime(), start = System.nanoTime();
        List<Callable<Long>> jobs = new ArrayList<>();
        for (int t = 0; t < threads; t++) {
            int row = t;
            jobs.add(() -> {
                long commits = 0;
                for (; done.get() < goal; commits++) {
                    commit(manager, sources, row);
                    if (done.incrementAndGet() == goal) elapsed.set(System.nanoTime() - start);
                }
                return commits;
            });
        }
        StringJoiner commits = new StringJoiner(" ");
        for (Future<Long> job : pool.invokeAll(jobs)) commits.add(job.get().toString());
        return elapsed + " " + (system.getProcessCpuTime() - cpu) + " " + commits;
    }

    public static void main(String[] a) throws Exception {
        System.setProperty("org.slf4j.simpleLogger.defaultLogLevel", "warn");
        // With JMX off, it warns at shutdown about every bean that it never registered.
        System.setProperty("org.slf4j.simpleLogger.log.bitronix.tm.utils.ManagementRegistrar", "error");
        Configuration config = TransactionManagerServices.getConfiguration();
        config.setServerId("bench");
        config.setDisableJmx(true);
        config.setLogPart1Filename(a[0] + "/btm1.tlog");
        config.setLogPart2Filename(a[0] + "/btm2.tlog");
        config.setForcedWriteEnabled(true);

        int size = Integer.parseInt(a[1]);
        List<PoolingDataSource> sources = List.of(connect(new URI(a[2]), size), connect(new URI(a[3]), size));
        BitronixTransactionManager manager = TransactionManagerServices.getTransactionManager();
        ExecutorService pool = Executors.newFixedThreadPool(size);
        try (BufferedReader orders = new BufferedReader(new InputStreamReader(System.in))) {
            for (String order; (order = orders.readLine()) != null; ) {
                String[] words = order.split(" ");
                System.out.println(batch(pool, manager, sources, Integer.parseInt(words[0]), Long.parseLong(words[1])));
            }
        } finally {
            pool.shutdownNow();
            manager.shutdown();
            for (PoolingDataSource source : sources) source.close();
        }
    }
}
