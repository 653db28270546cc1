//! The command lines that frameworks give to a program named pt-online-schema-change, word for word.

use std::process::Command;

use fkrelay::internals::base::Kind;

use super::club::{assert_same, describe};
use crate::harness::{Brand, Finished, Running, Server, fkrelay};

const TABLES: &str =
    "CREATE TABLE team (id INT AUTO_INCREMENT PRIMARY KEY, size INT); INSERT INTO team (id) VALUES (1), (2);
    CREATE TABLE player (id INT PRIMARY KEY, team INT, coach INT, KEY by_team (team), KEY by_coach (coach),
        CONSTRAINT __of_coach FOREIGN KEY (coach) REFERENCES player (id));
    INSERT INTO player VALUES (1, 1, NULL), (2, 2, 1)";

struct Shell {
    server: Server,
    home: tempfile::TempDir,
}

impl Shell {
    fn start() -> Self {
        let (server, home) = (Server::start(Brand::MariaDb), tempfile::tempdir().unwrap());
        std::os::unix::fs::symlink(fkrelay().get_program(), home.path().join("pt-online-schema-change")).unwrap();
        server.fresh_app().run(&format!("{TABLES}; CREATE DATABASE control; USE control; {TABLES}"));
        for host in ["localhost", "127.0.0.1"] {
            server.sql().run(&format!(
                "CREATE USER app@'{host}' IDENTIFIED BY 's3,cr@t/%41'; GRANT ALL ON *.* TO app@'{host}'"
            ));
        }
        Self { server, home }
    }

    fn run(&self, line: &str) -> Finished {
        let path = format!("{}:{}", self.home.path().display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell
            .args(["-c", line])
            .env("PATH", path)
            .env("TMPDIR", self.home.path())
            .env("FKRELAY", fkrelay().get_program());
        shell.env("PORT", self.server.port.to_string()).env("SOCKET", self.socket());
        let finished = Running::start(&mut shell).wait();
        assert!(!format!("{finished:?}").contains("cr@t"), "{finished:?}");
        finished
    }

    fn socket(&self) -> std::path::PathBuf {
        std::path::Path::new(&self.server.sql().value("SELECT @@datadir"))
            .join(self.server.sql().value("SELECT @@socket"))
    }

    /// `line` must leave what `statement` leaves in the control, and nothing else.
    fn assert_as(&self, line: &str, statement: &str) {
        self.run(line).succeeded();
        self.server.sql().run(&format!("USE control; {statement}"));
        assert_same(&describe(&mut self.server.sql(), "app"), &describe(&mut self.server.sql(), "control"), line);
    }
}

#[test]
fn a_changelog_of_departure_liquibase_and_laravel() {
    let shell = Shell::start();
    let departure = |place: &str, rest: &str| {
        format!(
            r"pt-online-schema-change {place} -u app --password s3,cr@t/\%41  --execute --statistics --alter-foreign-keys-method=auto --no-check-alter {rest}"
        )
    };
    let liquibase = |clauses: &str| {
        format!(
            "pt-online-schema-change --alter-foreign-keys-method=auto --nocheck-unique-key-change '--alter={clauses}' \
                 --password=s3,cr@t/%41 --execute h=127.0.0.1,P=$PORT,u=app,D=app,t=player"
        )
    };
    let laravel = |mode: &str| {
        format!(
            r"pt-online-schema-change {mode} --alter 'add `name` varchar(255) null' 'h=127.0.0.1,P='$PORT',D=app,u=app,p=s3\,cr@t/%41,t=team'"
        )
    };
    let version = shell.run("pt-online-schema-change --version").succeeded().stdout;
    assert!(version.starts_with("pt-online-schema-change 3.5.0"), "{version}");

    let key = "ADD CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE";
    shell.assert_as(&liquibase(key), &format!("ALTER TABLE player {key}"));
    shell.assert_as(&liquibase("DROP FOREIGN KEY of_coach"), "ALTER TABLE player DROP FOREIGN KEY __of_coach");
    shell.assert_as(
        &departure(
            r#"-h "127.0.0.1" -P $PORT"#,
            r#"D=app,t=team --alter "CHANGE \`id\` \`id\` bigint NOT NULL AUTO_INCREMENT""#,
        ),
        &format!(
            "ALTER TABLE player DROP FOREIGN KEY in_team; ALTER TABLE team MODIFY id BIGINT AUTO_INCREMENT;
                  ALTER TABLE player MODIFY team BIGINT, {key}"
        ),
    );
    shell.assert_as(
        &departure("-S $SOCKET", r#"D=app,t=player --alter "DROP FOREIGN KEY _in_team""#),
        "ALTER TABLE player DROP FOREIGN KEY in_team",
    );
    shell.assert_as(&laravel("--dry-run"), "DO 0");
    shell.assert_as(&laravel("--execute"), "ALTER TABLE team ADD name VARCHAR(255)");
    shell.assert_as(&format!("$FKRELAY {}", laravel("--execute")), "DO 0");

    for (flags, cause) in [
        ("--critical-load Threads_running=9", "cannot honour --critical-load"),
        ("--set-vars=sql_log_bin=0", "cannot honour --set-vars"),
        ("--alter-foreign-keys-method=none", "invalid value"),
        ("--max-load Threads_connected=9", "--max-load"),
        ("p=s3cr@t", "more than one DSN"),
    ] {
        shell.run(&format!("{} {flags}", laravel("--execute"))).stopped_with(Kind::Config, &[cause]);
    }
    // This server has no TLS, so a login shows that the request for it was dropped.
    for line in [
        departure(r#"-h "127.0.0.1;mysql_ssl=1" -P $PORT"#, "D=app,t=team --alter FORCE"),
        liquibase("FORCE").replace("u=app", "u=app,s=yes"),
    ] {
        let refused = shell.run(&line);
        assert!(refused.code != Some(0) && refused.stderr.contains("TLS"), "{refused:?}");
    }
}
