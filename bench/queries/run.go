package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
)

// run loads the data unless it was kept, starts both servers, and times the chosen queries.
func run(ctx context.Context, opts options, chosen []set, out, progress io.Writer) (err error) {
	parent := opts.keep
	if parent == "" {
		if parent, err = os.MkdirTemp("", "ingestd-queries-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(parent)) }()
		// PostgreSQL may run as another user, who must reach its folder.
		if err := os.Chmod(parent, 0o711); err != nil {
			return err
		}
	}
	w, err := prepare(ctx, opts, parent, progress)
	if err != nil {
		return err
	}
	postgres, err := w.startPostgres(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, postgres.stop()) }()
	ingestd, err := w.startIngestd(ctx, opts.profile)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, ingestd.stop()) }()

	if opts.serve {
		fmt.Fprintf(out, "ingestd:  psql '%s'\n          %s sql -c %s\npostgres: psql '%s'\n", ingestd.url, w.binary, w.config(), postgres.url)
		<-ctx.Done()
		return nil
	}
	var failures []error
	for _, s := range chosen {
		failures = append(failures, race{opts, ingestd, postgres}.runSet(ctx, s, out))
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
	}
	return errors.Join(failures...)
}

// prepare returns a loaded workspace. Each scale has its own, under parent.
func prepare(ctx context.Context, opts options, parent string, progress io.Writer) (w workspace, err error) {
	w = workspace{binary: opts.binary, tables: allTables(opts.scale)}
	if w.dir, err = filepath.Abs(filepath.Join(parent, fmt.Sprint("scale-", opts.scale))); err != nil {
		return w, err
	}
	if err := os.MkdirAll(w.dir, 0o755); err != nil {
		return w, err
	}
	if w.binary == "" {
		fmt.Fprintln(progress, "building ingestd")
		w.binary = w.path("bin/ingestd")
		build := exec.CommandContext(ctx, "go", "build", "-o", w.binary, "github.com/ingestd/ingestd/cmd/ingestd")
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := build.CombinedOutput(); err != nil {
			return w, fmt.Errorf("build ingestd: %w\n%s", err, output)
		}
	}
	if w.loaded() {
		return w, nil
	}
	fmt.Fprintln(progress, "loading", w.dir)
	return w, w.load(ctx)
}
