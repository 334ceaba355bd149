package exec

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
)

// Worker is what another goroutine needs to run a part of a query.
type Worker struct {
	// Reader reads the same state as the query's.
	Reader kv.Reader
	Memory *spill.Memory
	// Close gives the core back.
	Close func() error
}

// A part's rows wait in blocks. Once these are full, its goroutine waits for the parts before it.
const partBlockBytes, partBlocks = 32 << 10, 64

// part is a range of a table that another goroutine works on.
type part struct {
	blocks chan []byte
	// err and panicked are set before blocks is closed.
	err      error
	panicked string
}

// gather compiles a Gather. This goroutine takes the first part, and any that no core is free for.
func (m *machine) gather(n *algebra.Gather, yield step) step {
	own, visit := m.compile(n.Input, yield), m.unpacking(n.Carry, yield)
	bounds := slices.Concat([][]byte{nil}, n.Splits, [][]byte{nil})
	return func() error {
		parts := make([]*part, len(n.Splits)+1)
		ctx, cancel := context.WithCancel(m.env.Context)
		defer func() {
			cancel()
			for _, p := range parts {
				p.await()
			}
		}()
		if shared, err := m.shareHashes(n); err != nil {
			return err
		} else if shared {
			for i := len(parts) - 1; i > 0; i-- {
				parts[i] = m.startPart(ctx, n, kv.Range{Low: bounds[i], High: bounds[i+1]})
			}
		}
		for i, p := range parts {
			var err error
			if p == nil {
				m.nextPart = kv.Range{Low: bounds[i], High: bounds[i+1]}
				err = own()
			} else {
				err = p.each(visit)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// shareHashes builds the hash tables that the parts use, and reports whether other goroutines can read them.
func (m *machine) shareHashes(n *algebra.Gather) (bool, error) {
	if m.fork == nil || m.counts != nil {
		return false, nil
	}
	for _, node := range n.Hashes {
		h := m.hashes[node]
		if err := h.build(); err != nil || h.rows.Spilled() {
			return false, err
		}
	}
	return true, nil
}

// startPart returns nil if no core is free.
func (m *machine) startPart(ctx context.Context, n *algebra.Gather, span kv.Range) *part {
	worker, ok := m.fork()
	if !ok {
		return nil
	}
	p := &part{blocks: make(chan []byte, partBlocks)}
	env := Env{Context: ctx, Params: m.env.Params, Now: m.env.Now, Zone: m.env.Zone, Session: m.env.Session, Storage: m.env.Storage, Memory: worker.Memory}
	go func() {
		defer close(p.blocks)
		defer func() {
			if r := recover(); r != nil {
				p.panicked = fmt.Sprintf("%v\n%s", r, debug.Stack())
			}
			p.err = cmp.Or(p.err, worker.Close())
		}()
		// It is allocated here, or its state would share cache lines with that of the other parts.
		w := newMachine(m.statement, nil)
		w.bind(env, worker.Reader)
		defer w.reset()
		w.nextPart = span
		p.err = w.runPart(n, m.hashes, p.blocks)
	}()
	return p
}

// runPart sends the rows of the machine's part. It reads the hash tables of another machine.
func (m *machine) runPart(n *algebra.Gather, hashes map[*algebra.Hash]*hashTable, blocks chan<- []byte) error {
	var block, row []byte
	send := func() error {
		select {
		case blocks <- block:
			block = nil
			return nil
		case <-m.env.Context.Done():
			return m.env.Context.Err()
		}
	}
	run := m.compile(n.Input, func() error {
		row = m.pack(row[:0], n.Carry)
		if block = spill.AppendField(block, row); len(block) < partBlockBytes {
			return nil
		}
		return send()
	})
	for _, node := range n.Hashes {
		m.hashes[node].borrowed = &hashes[node].rows
	}
	if err := run(); err != nil {
		return err
	}
	return send()
}

// each visits the part's rows. A bug in its goroutine goes on in this one, where it ends only the client's connection.
func (p *part) each(visit func(row []byte) error) error {
	for block := range p.blocks {
		for len(block) > 0 {
			var row []byte
			row, block = spill.CutField(block)
			if err := visit(row); err != nil {
				return err
			}
		}
	}
	if p.panicked != "" {
		panic(p.panicked)
	}
	return p.err
}

// await returns once the goroutine of a part, which may be nil, has ended.
func (p *part) await() {
	for open := p != nil; open; {
		_, open = <-p.blocks
	}
}
