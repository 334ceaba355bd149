package sink

import (
	"bytes"
	"fmt"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/threads"
)

// comparer orders keys bytewise and knows their suffixes. Pebble stores its
// name and refuses a store that has another, so the name is the format version.
var comparer = func() *pebble.Comparer {
	base := pebble.DefaultComparer
	c := *base
	c.Name = "ingestd.keys.v1"
	c.Split = kv.Split
	// A shortened key could end like a suffix, so keys that have one stay whole.
	c.Separator = func(dst, a, b []byte) []byte {
		if kv.Filtered(a) {
			return append(dst, a...)
		}
		return base.Separator(dst, a, b)
	}
	return &c
}()

const (
	filterBitsPerKey = 10
	filterPolicy     = bloom.FilterPolicy(filterBitsPerKey)
)

func (s *Store) pebbleOptions() *pebble.Options {
	o := &pebble.Options{
		FS:                          pebbleFS{s.opts.FS, s},
		Comparer:                    comparer,
		FormatMajorVersion:          pebble.FormatTableFormatV6,
		DisableWAL:                  true,
		MemTableSize:                uint64(min(s.opts.CacheBytes/8, 64<<20)),
		MemTableStopWritesThreshold: 3,
		L0CompactionThreshold:       2 * fewSublevels,
		L0StopWritesThreshold:       math.MaxInt32, // awaitCompaction does that, but not when a full disk would make it last
		LBaseMaxBytes:               1 << 30,
		BlockPropertyCollectors:     []func() pebble.BlockPropertyCollector{func() pebble.BlockPropertyCollector { return new(collector) }},
		Logger:                      pebbleLog{s},
		EventListener: &pebble.EventListener{
			BackgroundError: s.backgroundError,
			DataCorruption:  func(info pebble.DataCorruptionInfo) { s.fail(fmt.Errorf("%s is damaged: %w", info.Path, info.Details)) },
			TableDeleted:    s.tables.forget,
			CompactionEnd: func(pebble.CompactionInfo) {
				s.tables.stale.Store(true)
				select {
				case s.compacted <- struct{}{}:
				default:
				}
			},
		},
	}
	// Lookups decompress every block that they read, so a block is stored compressed only
	// where that saves at least 30%.
	compression := new(*sstable.SnappyCompression)
	compression.Name = "ingestd"
	compression.MinReductionPercent = 30
	if s.opts.Uncompressed {
		compression = sstable.NoCompression
	}
	o.TargetFileSizes[0] = 8 << 20
	o.Levels[0] = pebble.LevelOptions{
		BlockSize:      4 << 10, // an update reads a whole block for one row
		IndexBlockSize: 256 << 10,
		FilterPolicy:   filterPolicy,
		Compression:    func() *sstable.CompressionProfile { return compression },
	}
	// An ingested batch must be durable on return, not queued behind a memtable.
	o.Experimental.DisableIngestAsFlushable = func() bool { return true }
	// Lookups range over whole tables, which would trigger read compactions.
	o.Experimental.ReadSamplingMultiplier = -1
	o.Experimental.SpanPolicyFunc = endFilesAfterState
	o.Experimental.CompactionScheduler = s.scheduler
	o.CompactionConcurrencyRange = func() (lower, upper int) { return 1, max(1, threads.Cores/2) }
	o.EnsureDefaults()
	return o
}

// endFilesAfterState keeps the state, which every commit writes, out of the files of rows. Each of those would
// otherwise reach back to the first key, and no range of a full disk could be compacted without all the others.
func endFilesAfterState(start []byte) (_ pebble.SpanPolicy, end []byte, _ error) {
	if _, end = keyspaceBounds(kv.State); bytes.Compare(start, end) >= 0 {
		end = nil
	}
	return pebble.SpanPolicy{}, end, nil
}

// pebbleLog sends Pebble's lines to the store's logger.
type pebbleLog struct{ store *Store }

func (l pebbleLog) Infof(format string, args ...any) {
	l.store.opts.Log.Debug("Pebble reports", "event", "library", "detail", fmt.Sprintf(format, args...))
}

func (l pebbleLog) Errorf(format string, args ...any) {
	l.store.opts.Log.Error("Pebble reports", "event", "library", "detail", fmt.Sprintf(format, args...))
}

// Fatalf must not return. It fails the store and parks Pebble's goroutine.
func (l pebbleLog) Fatalf(format string, args ...any) {
	_ = l.store.parkOnError(fmt.Errorf(format, args...))
}
