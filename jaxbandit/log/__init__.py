"""The log of requests and answers, and all that is worked out from it.

    store  ->  ledger  ->  replay  ->  findings
    entries    requests    the algorithm's state
    on disk    and answers

It has two clients, the lab (`live/`) and `searching/`, and knows each only as a `session.Client`.
"""
