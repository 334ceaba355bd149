package servers

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
)

// StartPostgres starts PostgreSQL on the directory dir, which it initialises if it is empty, and returns
// once it answers. Settings have the form name=value. Under root it runs as nobody, who must be able to reach dir.
func StartPostgres(ctx context.Context, dir, log string, settings ...string) (*Server, error) {
	bin, err := postgresPrograms()
	if err != nil {
		return nil, err
	}
	owner, err := postgresOwner(dir)
	if err != nil {
		return nil, err
	}
	launch := func(name string, args ...string) (*Process, error) {
		cmd := exec.Command(filepath.Join(bin, name), append([]string{"-D", dir}, args...)...)
		cmd.Dir = "/"
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
		// SIGQUIT is the immediate shutdown. SIGKILL would leave shared memory behind.
		return start(cmd, log, syscall.SIGQUIT)
	}
	if missing(filepath.Join(dir, "PG_VERSION")) {
		p, err := launch("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
		if err != nil {
			return nil, err
		}
		if err := p.Wait(ctx); err != nil {
			return nil, err
		}
	}
	address, err := FreeAddress()
	if err != nil {
		return nil, err
	}
	host, port, _ := strings.Cut(address, ":")
	args := []string{"-h", host, "-p", port, "-k", "", "-c", "timezone=UTC"}
	for _, setting := range settings {
		args = append(args, "-c", setting)
	}
	p, err := launch("postgres", args...)
	if err != nil {
		return nil, err
	}
	if err := p.AwaitPostgres(ctx, PostgresURL(address, "postgres")); err != nil {
		return nil, err
	}
	return &Server{p, address}, nil
}

// AwaitPostgres returns once the process accepts a PostgreSQL client. If it does not, it is killed.
func (p *Process) AwaitPostgres(ctx context.Context, url string) error {
	err := p.Await(ctx, startPause, func() error {
		conn, err := pgx.Connect(ctx, url)
		if err != nil {
			return err
		}
		return conn.Close(ctx)
	})
	if err != nil {
		p.Kill()
	}
	return err
}

// PostgresURL is how to reach a database of such a server.
func PostgresURL(address, database string) string {
	return fmt.Sprintf("postgres://postgres@%s/%s?sslmode=disable", address, database)
}

// postgresPrograms finds the directory of the server's programs, which Debian keeps off the PATH.
func postgresPrograms() (string, error) {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1]), nil
	}
	path, err := exec.LookPath("initdb")
	if err != nil {
		return "", fmt.Errorf("%w (%s)", err, howToInstall)
	}
	return filepath.Dir(path), nil
}

// postgresOwner gives dir to the user "nobody" if this process runs as root, because the
// server refuses to run as root.
func postgresOwner(dir string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, err := strconv.ParseUint(nobody.Uid, 10, 32)
	if err != nil {
		return nil, err
	}
	gid, err := strconv.ParseUint(nobody.Gid, 10, 32)
	if err != nil {
		return nil, err
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, os.Chown(dir, int(uid), int(gid))
}
