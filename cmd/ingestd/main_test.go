package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/rogpeppe/go-internal/testscript"
)

var rewrite = flag.Bool("rewrite", false, "rewrite the files that the scripts compare output with")

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"ingestd": main}) }

// TestScripts runs testdata/*.txtar, which use the program only as a user can.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", UpdateScripts: *rewrite, RequireUniqueNames: true,
		Setup: func(env *testscript.Env) error {
			env.Values[daemonKey{}] = new(daemon)
			env.Setenv("GORACE", "atexit_sleep_ms=0") // or each command takes a second under -race
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "postgres" {
				return false, fmt.Errorf("unknown condition %q", name)
			}
			return os.Getenv("INGESTD_TEST_POSTGRES") != "", nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits":  command(1, exits),
			"start":  command(1, start),
			"await":  command(2, await),
			"signal": command(1, signal),
			"paste":  command(0, paste),
			"fields": command(2, fields),
			"append": command(2, appendLine),
			"crlf":   command(1, crlf),
			"http":   command(2, request),
			"mode":   command(2, mode),
			"source": command(1, source),
		},
	})
}

func command(leastArgs int, run func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated || len(args) < leastArgs {
			ts.Fatalf("this command takes no !, and at least %d arguments", leastArgs)
		}
		run(ts, args)
	}
}

// exits STATUS ARG... runs ingestd, which must end with that status.
func exits(ts *testscript.TestScript, args []string) {
	status, err := 0, ts.Exec("ingestd", args[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status, err = exit.ExitCode(), nil
	}
	if ts.Check(err); strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// daemon is the one process that a script has in the background.
type daemon struct{ *exec.Cmd }

type daemonKey struct{}

// logFile holds the log of the daemon that was started last.
const logFile = "log"

// start PATH runs the daemon on a configuration, and returns once it has started.
func start(ts *testscript.TestScript, args []string) {
	log, err := os.Create(ts.MkAbs(logFile))
	ts.Check(err)
	process := exec.Command("ingestd", "run", "-c", args[0])
	process.Dir, process.Stderr, process.Env = ts.MkAbs("."), log, append(os.Environ(), "GORACE="+ts.Getenv("GORACE"), "WORK="+ts.Getenv("WORK"), "SOURCE="+ts.Getenv("SOURCE"))
	ts.Check(errors.Join(process.Start(), log.Close()))
	ts.Defer(func() { _, _ = process.Process.Kill(), process.Wait() }) // the script has usually ended it
	ts.Value(daemonKey{}).(*daemon).Cmd = process
	await(ts, []string{"1", "started"})
}

// await N EVENT waits until the daemon's log has N lines with that code.
func await(ts *testscript.TestScript, args []string) {
	want, err := strconv.Atoi(args[0])
	ts.Check(err)
	code := regexp.MustCompile(`event(=|":")` + args[1] + `\b`)
	for giveUp := time.Now().Add(time.Minute); len(code.FindAllString(ts.ReadFile(logFile), -1)) < want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(giveUp) {
			ts.Fatalf("the log still lacks it:\n%s", ts.ReadFile(logFile))
		}
	}
}

// signal HUP|TERM|INT|KILL signals the daemon. It waits for all but HUP to end it, and TERM and INT must do so cleanly.
func signal(ts *testscript.TestScript, args []string) {
	d := ts.Value(daemonKey{}).(*daemon)
	sig, ok := map[string]syscall.Signal{"HUP": syscall.SIGHUP, "TERM": syscall.SIGTERM, "INT": syscall.SIGINT, "KILL": syscall.SIGKILL}[args[0]]
	if !ok {
		ts.Fatalf("unknown signal %s", args[0])
	}
	if ts.Check(d.Process.Signal(sig)); sig == syscall.SIGHUP {
		return
	}
	if err := d.Wait(); err != nil && sig != syscall.SIGKILL {
		ts.Fatalf("%v\n%s", err, ts.ReadFile(logFile))
	}
}

// lastLine returns the fields of the last line with that code, in a log all of whose lines must be JSON with a code.
func lastLine(ts *testscript.TestScript, event string) (last map[string]json.RawMessage) {
	for line := range strings.Lines(ts.ReadFile(logFile)) {
		var entry map[string]json.RawMessage
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry["event"] == nil {
			ts.Fatalf("not JSON with an event code: %s", line)
		}
		if string(entry["event"]) == strconv.Quote(event) {
			last = entry
		}
	}
	if last == nil {
		ts.Fatalf("no %s line in\n%s", event, ts.ReadFile(logFile))
	}
	return last
}

// fields EVENT NAME[=JSON]... checks the last such line of a JSON log.
func fields(ts *testscript.TestScript, args []string) {
	entry := lastLine(ts, args[0])
	for _, field := range args[1:] {
		if name, want, exact := strings.Cut(field, "="); entry[name] == nil || exact && string(entry[name]) != want {
			ts.Fatalf("want %s in %s", field, entry)
		}
	}
}

// paste [WORD...] gives a shell the remedy of the last halt in a JSON log, or if there is none that of the last drift.
func paste(ts *testscript.TestScript, args []string) {
	var remedy string
	event := "halted"
	if !strings.Contains(ts.ReadFile(logFile), `"event":"halted"`) {
		event = "drifted"
	}
	ts.Check(json.Unmarshal(lastLine(ts, event)["remedy"], &remedy))
	ts.Check(ts.Exec("sh", "-c", remedy+" "+strings.Join(args, " ")))
}

// source SQL runs statements in the script's own database of a real PostgreSQL, whose URL is then $SOURCE.
func source(ts *testscript.TestScript, args []string) {
	ctx := context.Background()
	run := func(address, sql string) {
		conn, err := pgx.Connect(ctx, address)
		ts.Check(err)
		_, err = conn.Exec(ctx, sql)
		ts.Check(errors.Join(err, conn.Close(ctx)))
	}
	if ts.Getenv("SOURCE") == "" {
		server := os.Getenv("INGESTD_TEST_POSTGRES")
		c, err := pgx.ParseConfig(server)
		ts.Check(err)
		database := "script_" + strings.ToLower(rand.Text())
		run(server, "CREATE DATABASE "+database)
		ts.Defer(func() { run(server, "DROP DATABASE "+database+" WITH (FORCE)") })
		query := url.Values{"host": {c.Host}, "port": {strconv.Itoa(int(c.Port))}, "user": {c.User}, "password": {c.Password}}
		ts.Setenv("SOURCE", "postgres:///"+database+"?"+query.Encode())
	}
	run(ts.Getenv("SOURCE"), args[0])
}

// append FILE LINE adds a line to a file.
func appendLine(ts *testscript.TestScript, args []string) {
	file, err := os.OpenFile(ts.MkAbs(args[0]), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	ts.Check(err)
	_, err = fmt.Fprintln(file, args[1])
	ts.Check(errors.Join(err, file.Close()))
}

// crlf FILE... saves files again with a byte order mark, and CRLF at the ends of lines.
func crlf(ts *testscript.TestScript, args []string) {
	for _, name := range args {
		ts.Check(os.WriteFile(ts.MkAbs(name), []byte("\ufeff"+strings.ReplaceAll(ts.ReadFile(name), "\n", "\r\n")), 0o600))
	}
}

// mode PATH MODE checks a file's type and permissions.
func mode(ts *testscript.TestScript, args []string) {
	info, err := os.Stat(ts.MkAbs(args[0]))
	if ts.Check(err); info.Mode().String() != args[1] {
		ts.Fatalf("the mode is %s", info.Mode())
	}
}
