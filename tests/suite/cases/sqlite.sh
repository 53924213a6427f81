# shellcheck shell=sh
# SQLite works in each journal mode. WAL needs shared mappings and locks between processes.
needs sqlite3
for mode in wal delete truncate persist; do
    prints "$mode" sqlite3 "$mode.db" "pragma journal_mode=$mode; create table t(x)"
    for _ in 1 2 3; do
        sqlite3 -cmd '.timeout 200000' -cmd "pragma journal_mode=$mode" -cmd 'pragma mmap_size=1000000' "$mode.db" \
            'insert into t select randomblob(500) from generate_series(1, 200)' >/dev/null &
    done
    wait
done
remount
for name in *.db; do
    prints "$(printf 'ok\n600')" sqlite3 "$name" 'pragma integrity_check; select count(*) from t'
done
