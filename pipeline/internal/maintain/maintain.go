// Package maintain does the long work on tables: backfills, truncations, expiry, purges and compaction.
//
// All of it goes in bounded chunks, so that events never wait for long. Work that must survive a
// crash is a commit.Task and stores its cursor with each chunk. Work that somebody waits for, or
// that can start again, is a series of jobs.
package maintain

import "github.com/ingestd/ingestd/pipeline/internal/commit"

// chunkBytes bounds what one chunk reads or writes. It is a small part of a batch, which events share.
func chunkBytes(tx *commit.Tx) int { return tx.Engine().Budget.Batch / 32 }
