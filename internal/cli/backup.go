package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/backup"
	"github.com/ingestd/ingestd/internal/daemon"
)

// copyCommand gives backup or restore its body. summary is a format for the size, the
// folder and the backup's time.
func (a *app) copyCommand(c *cobra.Command, summary string, copyAll func(context.Context, *config.Config, string, func(done, total int64)) (*backup.Manifest, error)) *cobra.Command {
	c.Args = cobra.ExactArgs(1)
	return a.withConfig(c, func(ctx context.Context, c *config.Config, args []string) error {
		ctx, stop := untilSignal(ctx)
		defer stop()
		meter := a.newMeter()
		m, err := copyAll(ctx, c, args[0], func(done, total int64) { meter.show("copying", done, total, true) })
		meter.clear()
		if err != nil {
			return err
		}
		a.printLine(summary, byteSize(uint64(m.Bytes())), printable(args[0]), m.Taken.Format(time.RFC3339))
		return nil
	})
}

func (a *app) backupCommand() *cobra.Command {
	return a.copyCommand(&cobra.Command{
		Use:     "backup -c PATH DIR",
		Short:   "Copy the tables with their offsets to a new folder, while ingestion goes on",
		Example: "  ingestd backup -c ingestd.hcl /backups/ingestd-monday",
	}, "Backed up %s to %s, as of %s.", daemon.Backup)
}

func (a *app) restoreCommand() *cobra.Command {
	return a.copyCommand(&cobra.Command{
		Use:     "restore -c PATH DIR",
		Short:   "Restore a backup into an empty data directory",
		Long:    "Restore a backup into an empty data directory, checking every file. The next run goes on from the backup's offsets.",
		Example: "  ingestd restore -c ingestd.hcl /backups/ingestd-monday",
	}, "Restored %s from %s, as of %s.", daemon.Restore)
}
