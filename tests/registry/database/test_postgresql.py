"""PostgreSQL as it is deployed: with other defaults, behind a pooler, and through a failover."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import psycopg
import pytest

from bimark_provenance import InputError, PolicyError, Provenance, RegistryError, verify_signed
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.registry import Registry
from tests.support.network import Link, pgbouncer
from tests.support.postgres import Postgres
from tests.support.processes import bimark, eventually, python
from tests.support.writer import named, record, write

HOLDER = """
import os, sys
from bimark_provenance.registry.database import Database
with Database(sys.argv[1]).write(exclusive=True):
    if not os.fork():
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def ask(url, query):
    with psycopg.connect(url, autocommit=True) as connection:
        return connection.execute(query).fetchone()


def with_defaults(postgres, **settings):
    url = postgres.new_database()
    for name, value in settings.items():
        postgres.execute(f"ALTER DATABASE {url.rpartition('/')[2]} SET {name} = '{value}'")
    return url


@pytest.mark.parametrize("level", ["repeatable read", "serializable"])
def test_a_stricter_default_isolation_fails_no_write_and_misses_no_hold(
    postgres, level, monkeypatch
):
    url = with_defaults(postgres, default_transaction_isolation=level)
    with Provenance.open(database_url=url) as provenance, ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda n: record(provenance, f"user-{n}"), range(40)))) == 40
        log_event, erasures = Registry.log, []

        def erase_before_the_hold_commits(*arguments):
            log_event(*arguments)
            erasures.append(pool.submit(provenance.erase, "user-1"))
            eventually(lambda: ask(url, "SELECT count(*) FROM pg_locks WHERE NOT granted")[0])

        monkeypatch.setattr(Registry, "log", erase_before_the_hold_commits)
        provenance.place_hold("everything")
        monkeypatch.setattr(Registry, "log", log_event)
        with pytest.raises(PolicyError):
            erasures[0].result()


@pytest.mark.parametrize("pooled", [False, True])
def test_a_shared_databases_ways_of_showing_values_change_no_record(postgres, pooled):
    url = with_defaults(
        postgres,
        DateStyle="German, DMY",
        TimeZone="Asia/Kathmandu",
        extra_float_digits="-14",
        bytea_output="escape",
        client_encoding="LATIN1",
    )
    with pgbouncer(postgres) if pooled else nullcontext(postgres.port) as port:
        url = url.replace(f":{postgres.port}/", f":{port}/")
        with Provenance.open(database_url=url) as provenance:
            _, text = write(provenance, model_id="模型")
            [match] = provenance.audit(text).matches
            assert (match.record.user_id, match.record.model_id) == ("alice", "模型")
            assert provenance.verify([provenance.seal()]).ok


def test_records_are_durable_and_work_through_a_pooler_that_sees_no_setting_left(postgres):
    url = with_defaults(postgres, synchronous_commit="off")
    Provenance.open(database_url=url).initialize()
    with Database(url).write() as connection:
        connection.exec_driver_sql(
            "CREATE FUNCTION durable() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN "
            "ASSERT current_setting('synchronous_commit') = 'on'; RETURN NEW; END $$; "
            "CREATE TRIGGER t BEFORE INSERT ON bimark_queue FOR EACH ROW EXECUTE FUNCTION durable()"
        )
    with pgbouncer(postgres) as port:
        pooled = url.replace(f":{postgres.port}/", f":{port}/")
        apps = [Provenance.open(database_url=own) for own in (pooled, pooled, url)]
        texts = [write(apps[n % 3], f"user-{n}")[1] for n in range(24)]
        assert named(apps[0].audit(texts[1])) == ["user-1"]
        assert apps[1].erase("user-0") == 1
        for app in apps:
            app.close()
        assert (apps[0].verify().ok, apps[0].verify().unsealed) == (True, 0)
        left = "SELECT current_setting('lock_timeout'), count(*) FROM pg_prepared_statements"
        assert ask(pooled, left) == ("0", 0)


def test_a_silent_server_fails_only_the_call_under_way(postgres):
    with Link(postgres.port) as link, ThreadPoolExecutor(4) as pool:
        url = link.through(postgres.new_database()) + "?timeout=1.5&connect_timeout=2"
        provenance = Provenance.open(database_url=url)
        provenance.initialize()
        acknowledged = [record(provenance)]
        provenance.close()

        link.silence_at = b"INSERT INTO bimark_records"
        with pytest.raises(RegistryError, match="did not answer"):
            record(provenance)
        acknowledged += pool.map(lambda _: record(provenance), range(4))

        link.silence()
        link.silent_from_now_on = True
        for call in [pool.submit(record, provenance) for _ in range(4)]:
            assert isinstance(call.exception(), RegistryError)
        link.silent_from_now_on = False
        acknowledged.append(record(provenance))
        assert {record.id for record in provenance.records()} == set(acknowledged)
        provenance.close()


def test_connections_that_went_silent_while_idle_fail_no_call(postgres, monkeypatch):
    monkeypatch.setattr("bimark_provenance.registry.database.postgresql._FRESH_SECONDS", 0)
    with Link(postgres.port) as link, ThreadPoolExecutor(4) as pool:
        url = link.through(postgres.new_database()) + "?timeout=6"
        with Provenance.open(database_url=url) as provenance:
            list(pool.map(lambda _: record(provenance), range(8)))
            link.silence()
            list(pool.map(lambda _: record(provenance), range(8)))
            assert len(provenance.records()) == 16


def test_a_child_does_not_keep_the_locks_of_a_killed_parent(postgres):
    url = postgres.new_database()
    with python(HOLDER, url, stdin=subprocess.PIPE) as holder:
        holder.stdout.readline()
        os.kill(holder.pid, signal.SIGKILL)
        with Provenance.open(database_url=url + "?timeout=20") as provenance:
            assert record(provenance)


def test_a_replica_gives_reports_and_takes_over_from_its_primary(tmp_path, monkeypatch):
    with Postgres() as primary:
        url = primary.new_database()
        with Provenance.open(database_url=url) as provenance:
            record_id, text = write(provenance, "alice")
        with primary.replica() as replica:
            standby = url.replace(f":{primary.port}/", f":{replica.port}/")
            monkeypatch.setenv("BIMARK_DATABASE_URL", standby)
            with pytest.warns(UserWarning, match="not logged"):
                Provenance.open().report().save(tmp_path / "r.json", "json")
            report = json.loads((tmp_path / "r.json").read_text())
            assert (report["coverage"]["outputs"], report["ledger"]["status"]) == (1, "verified")
            assert any("not logged" in item for item in report["attention"])
            assert verify_signed(tmp_path / "r.json", provenance.public_keys())
            for command in (["prove", record_id], ["export", "--user", "alice"]):
                done = bimark(*command)
                assert (done.returncode, "not logged" in done.stderr) == (0, True)

            hosts = f"127.0.0.1:{replica.port},127.0.0.1:{primary.port}"
            with Provenance.open(database_url=url.replace(url.split("@")[1][:-36], hosts)) as both:
                record(both, "bob")
                both.seal()
                eventually(lambda: ask(standby, "SELECT count(*) FROM bimark_leaves") == (5,))
                primary.stop()
                assert named(both.audit(text)) == ["alice"]
                with pytest.raises(RegistryError, match="read-only"):
                    record(both, "nobody")
                replica.promote()
                record(both, "carol")
                assert [own.user_id for own in both.records()] == ["carol", "bob", "alice"]
                assert both.verify().ok
        primary.start()


def test_a_database_that_does_not_store_text_is_refused_by_name(postgres):
    url = postgres.new_database("ENCODING 'SQL_ASCII' TEMPLATE template0")
    with pytest.raises(RegistryError, match="SQL_ASCII"):
        record(Provenance.open(database_url=url))
    # With this setting such a database could be used, so it may hold records.
    with (
        pytest.warns(UserWarning, match="SQL_ASCII"),
        Provenance.open(database_url=url + "?client_encoding=utf8") as provenance,
    ):
        record(provenance)


@pytest.mark.parametrize(
    ("hosts", "expected"),
    [
        ("a:1,b:2/db", {"host": "a,b", "port": "1,2"}),
        ("a,[::1]:2/db?sslmode=require", {"host": "a,::1", "port": "5432,2", "sslmode": "require"}),
        ("/db?host=a:1&host=b:2", {"host": ("a:1", "b:2")}),
    ],
)
def test_a_url_may_list_several_hosts(hosts, expected):
    database = Database(f"postgresql://me:hun,ter2@{hosts}")
    assert (dict(database.url.query), database.url.password) == (expected, "hun,ter2")
    assert "ter2" not in database.name


@pytest.mark.parametrize("rest", ["a:x,b/db", "a,/db", "a/db?timeout=soon", "a/db?timeout=0"])
def test_a_malformed_host_list_or_timeout_is_refused(rest):
    with pytest.raises(InputError):
        Database(f"postgresql://me@{rest}")
