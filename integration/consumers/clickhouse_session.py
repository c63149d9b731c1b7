"""Runs each line of input, a JSON string of SQL, in one ClickHouse session, and answers with a line of JSON."""

import json
import sys

from chdb.session import Session

session = Session(sys.argv[1])
for line in sys.stdin:
    try:
        answer = {"output": session.query(json.loads(line), "JSONCompact").bytes().decode()}
    except Exception as error:
        answer = {"error": str(error)}
    print(json.dumps(answer), flush=True)
