"""The parts of tools/bench.py.

The measures:

races         Rowcast, Debezium and the bare producer in turn, on one backlog
encoding      log bytes to Avro on one core, in rows a second and in instructions
transactions  memory for one very large transaction
first_copy    many new tables, with their topics and subjects still to make
busy_tables   steady streaming over few tables and over many
live          latency, start-up time and idle memory
comparisons   verify and repair

What they share:

backlogs      the SQL of each backlog, and what it must yield
loading       a MySQL for each backlog, loaded once and kept in target/bench
context       the options, the report and the Connect worker
drain         timing a whole backlog, or a window of it
debezium      its tuning and its warm-up
broker        topics, offsets and timestamps
usage         a process's CPU time and memory
report        medians, ranges and Markdown
"""
