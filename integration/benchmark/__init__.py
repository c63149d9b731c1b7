"""The parts of tools/bench.py.

backlogs   the databases and logs to drain, loaded once and kept in target/bench
drain      one timed pass over a backlog, by Rowcast, Debezium or the bare producer
live       latency, start-up time and idle memory
report     medians and Markdown
"""
