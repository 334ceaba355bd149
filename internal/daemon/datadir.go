package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/backup"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/internal/dataformat"
	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/threads"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/pipeline"
)

// errDaemonRuns says that the lock is a daemon's, and will not be given up soon.
var errDaemonRuns = errors.New("another ingestd is already running on it; stop that one, or give this one a data_dir of its own")

// lockWait is how long a command that has the directory is waited for.
const lockWait = time.Minute

// lock takes the data directory, which it creates if need be.
func lock(ctx context.Context, dir string) (_ io.Closer, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot use the data directory %s: %w", dir, err)
		}
	}()
	if err := durable.MkdirAll(vfs.Default, dir); err != nil {
		return nil, err
	}
	if err := checkOwner(dir); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, "LOCK"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, lockWait, errors.New("another ingestd command has had it locked for a minute"))
	defer cancel()
	for {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		switch {
		case err == nil:
			err = checkFormat(dir)
			if err == nil {
				return file, nil
			}
		case !errors.Is(err, syscall.EWOULDBLOCK):
		case control.Running(dir):
			err = errDaemonRuns
		case ctx.Err() != nil:
			err = context.Cause(ctx)
		default:
			time.Sleep(20 * time.Millisecond)
			continue
		}
		return nil, errors.Join(err, file.Close())
	}
}

// checkOwner keeps root from leaving files that the daemon's own user cannot open.
func checkOwner(dir string) error {
	info, err := os.Stat(filepath.Join(dir, "LOCK"))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 && stat.Uid != 0 {
		return fmt.Errorf("its files belong to user %d, who could not open those that root would add; run this as that user", stat.Uid)
	}
	return nil
}

// checkFormat raises an older format before anything of the new one is written, so that an older ingestd refuses the directory.
func checkFormat(dir string) error {
	path := filepath.Join(dir, "FORMAT")
	found, err := os.ReadFile(path)
	line := strings.TrimSpace(string(found))
	switch {
	case errors.Is(err, os.ErrNotExist):
	case err != nil || line == dataformat.Current:
		return err
	case !dataformat.Readable(line):
		return fmt.Errorf("its file FORMAT says %.40q, and this ingestd reads up to %q; use the ingestd that wrote it, or a newer one", line, dataformat.Current)
	}
	file, err := durable.Create(vfs.Default, path, []byte(dataformat.Current+"\n"))
	if err != nil {
		return err
	}
	return file.Close()
}

func shardDir(c *config.Config) string { return filepath.Join(c.DataDir, "shard-0") }

// programBytes is how much of the binary is resident, which the Go runtime's limit does not count.
const programBytes = 46 << 20

// reservedBytes is the memory that no budget gets: the binary, the runtime's own, and room for the collector to work in.
const reservedBytes = programBytes + 10<<20

// sharedMemory returns what is left for budgets once each pipeline has its connections, goroutines and plans. The first few have theirs in reservedBytes.
func sharedMemory(c *config.Config) int64 {
	const fewPipelines, pipelineBytes = 16, 288 << 10
	heap := c.Memory - reservedBytes
	return max(heap-int64(max(len(c.Pipelines)-fewPipelines, 0))*pipelineBytes, heap/4)
}

func openShard(fs vfs.FS, c *config.Config, log hclog.Logger) (*pipeline.Shard, error) {
	if _, err := os.Stat(shardDir(c) + backup.RestoringSuffix); err == nil {
		return nil, fmt.Errorf("a restore into %s was interrupted; run it again, or remove %s to start with no data", c.DataDir, shardDir(c)+backup.RestoringSuffix)
	}
	return pipeline.Open(shardOptions(fs, c, log, 1))
}

// shardOptions returns the options for one shard, given how many share the memory. It
// also sets the Go runtime's memory limit.
func shardOptions(fs vfs.FS, c *config.Config, log hclog.Logger, shards int) pipeline.Options {
	debug.SetMemoryLimit(c.Memory - c.Memory/64 - programBytes) // the collector can be late
	opts := pipeline.Options{
		FS:           fs,
		Dir:          shardDir(c),
		Budget:       budget.Of(sharedMemory(c) / int64(shards)),
		Workers:      threads.Cores,
		Log:          log,
		Now:          time.Now,
		NewSink:      newSink,
		OpenUpstream: upstream.New,
		Uncompressed: c.Uncompressed,
	}
	_, _ = rand.Read(opts.Seed[:]) // it cannot fail
	return opts
}
