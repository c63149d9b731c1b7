//! Table-map lookup and row encoding on one core, beside mysql_common's row decoding.
//!
//! ROWCAST_BENCH_LOG names the log file. integration/tools/bench.py gives one that bulk.sql wrote.
//!
//! With `--list`, `Transcoder::log` runs exactly once, and encoding.py counts its instructions.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use mysql_common::binlog::BinlogFile;
use mysql_common::binlog::consts::BinlogVersion;
use mysql_common::binlog::events::EventData;
use rowcast::internals::{Transcoder, seeds};

fn decode_with_mysql_common(log: &[u8]) -> u64 {
    let (mut file, mut rows) = (BinlogFile::new(BinlogVersion::Version4, log).unwrap(), 0);
    while let Some(event) = file.next() {
        if let Some(EventData::RowsEvent(data)) = event.unwrap().read_data().unwrap() {
            let map = file.reader().get_tme(data.table_id()).unwrap();
            for row in data.rows(map) {
                black_box(row.unwrap());
                rows += 1;
            }
        }
    }
    rows
}

fn benchmarks(criterion: &mut Criterion) {
    let log = std::fs::read(std::env::var_os("ROWCAST_BENCH_LOG").expect("ROWCAST_BENCH_LOG is set")).unwrap();
    let mut transcoder = Transcoder::default();
    let rows = transcoder.log(&log).unwrap();
    assert_eq!(decode_with_mysql_common(&log), rows);

    let [_, maps, ..] = seeds(&log);
    let map = &maps[0][1..];
    criterion.bench_function("lookup", |bencher| bencher.iter(|| assert!(transcoder.look_up(black_box(map)))));

    let mut group = criterion.benchmark_group("rows");
    group.throughput(Throughput::Elements(rows)).sample_size(10).warm_up_time(Duration::from_secs(1));
    group.bench_function("rowcast", |bencher| bencher.iter(|| transcoder.log(black_box(&log))));
    group.bench_function("mysql_common", |bencher| bencher.iter(|| decode_with_mysql_common(black_box(&log))));
    group.finish();
}

criterion_group!(all, benchmarks);
criterion_main!(all);
