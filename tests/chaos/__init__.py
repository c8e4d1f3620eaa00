"""Workers, brokers and topics broken under load, with the guarantees of docs/operations.md checked.

    make chaos                    # rolling upgrades, then 200 faults on three brokers; needs Java and Maven
    make chaos ARGS="--seed 2"    # other traffic, and another order of faults; --help lists the options
    make chaos-run                # 100 faults on `ebbtide run`
    make upgrade                  # the upgrades alone; OLD=path/to/ebbtide, or ARGS=--crash

To fit more faults in, the session timeout is 4 s, the lateness 1 s and the checkpoint gap 0.2 s, unless
`--default-timing` is given. Any finding gives exit code 1, and the workers' logs are kept. `--without`
removes a safeguard, to show that the checks can fail.

Traffic. Two librdkafka producers play short conversations, with transfers, snoozes, retries and bad records,
as JSON, as Avro and in batches that a jq program unpacks. One aborts a tenth of its transactions. The model
has three terms, and changes during the run. One queue is shut for a minute in every four.

Faults.
- A worker is killed at random, after a journal write, during or just after a transaction, or in a rebalance.
  Or it is frozen past its session timeout, and then woken.
- Workers join, leave, restart in turn or all die. The consumer groups are deleted.
- A broker is killed. All lose power, and an input or the journal loses its end. Commits are slow. The state
  topic is compacted.
- An input lags, has a transaction left open, gains a partition, or is deleted and made again.
- The schema registry is down while a new schema comes into use.

Checks.
- Each event that Kafka kept counts once, and each bad record has a dead letter.
- With no engine code: no signal ignores a message that Kafka had in time, or falls while its queue is shut.
- Signals, residuals, last scores and final state equal those of the same journal run without faults.
- Each truncation is reported, no worker exits unasked, and no message text is logged.

An upgrade installs each release from git's history, and replaces three of its workers one at a time with
conversations open. Each chat must get one signal of the right kind at the right time, and an archive that
the old version began must end with each message once.

One process is killed at random, while it starts, and just before and after the commit of events and of
signals. It is also stopped, frozen, given a disk that takes no writes, and joined by a second process and by
`archive`. Each acknowledged event must count once, a reader of `/signals` must see each signal once, and no
close may overtake a message that was being retried. No power is cut.
"""
