package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

// The first byte of a key says what it holds.
const (
	byCustomerPrefix = 'c'
	offsetsPrefix    = 'o'
	rowPrefix        = 'r'
	byStatusPrefix   = 's'
)

func rowKey(id int64) []byte { return appendInt([]byte{rowPrefix}, id) }

// indexKeys returns a row's entries in the two indexes. A nil row has none.
func indexKeys(r *orders.Row) (keys [2][]byte) {
	if r != nil {
		keys[0] = appendInt(appendInt([]byte{byCustomerPrefix}, r.CustomerID), r.ID)
		keys[1] = appendInt(appendText([]byte{byStatusPrefix}, r.Status), r.ID)
	}
	return keys
}

// replace stores the row, or deletes it if row is nil, and rewrites the index entries that change.
func replace(batch *pebble.Batch, id int64, row *orders.Row) error {
	key := rowKey(id)
	var old *orders.Row
	value, found, err := get(batch, key)
	if err != nil {
		return err
	}
	if found {
		old = decodeRow(key, value)
	}

	was, now := indexKeys(old), indexKeys(row)
	for i := range was {
		if bytes.Equal(was[i], now[i]) {
			continue
		}
		if old != nil {
			if err := batch.Delete(was[i], nil); err != nil {
				return err
			}
		}
		if row != nil {
			if err := batch.Set(now[i], nil, nil); err != nil {
				return err
			}
		}
	}
	if row == nil {
		return batch.Delete(key, nil)
	}
	return batch.Set(key, encodeRow(row), nil)
}

func get(from pebble.Reader, key []byte) (value []byte, found bool, err error) {
	value, closer, err := from.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, err
	}
	value = bytes.Clone(value)
	return value, true, closer.Close()
}

func loadOffsets(db *pebble.DB) (map[int32]int64, error) {
	offsets := make(map[int32]int64)
	value, found, err := get(db, []byte{offsetsPrefix})
	if found {
		err = json.Unmarshal(value, &offsets)
	}
	return offsets, err
}

func saveOffsets(batch *pebble.Batch, offsets map[int32]int64) error {
	value, err := json.Marshal(offsets)
	if err != nil {
		return err
	}
	return batch.Set([]byte{offsetsPrefix}, value, nil)
}

func appendInt(b []byte, n int64) []byte { return binary.BigEndian.AppendUint64(b, uint64(n)) }

// appendText ends the text with a zero byte, which Postgres text cannot hold.
func appendText(b []byte, s string) []byte { return append(append(b, s...), 0) }

func encodeRow(r *orders.Row) []byte {
	b := make([]byte, 0, 128)
	for _, n := range [...]int64{r.CustomerID, r.TotalCents, r.CreatedAt, r.UpdatedAt} {
		b = binary.AppendVarint(b, n)
	}
	return appendText(appendText(appendText(b, r.Status), r.Currency), r.Note)
}

func decodeRow(key, value []byte) *orders.Row {
	r := &orders.Row{ID: int64(binary.BigEndian.Uint64(key[1:]))}
	for _, field := range [...]*int64{&r.CustomerID, &r.TotalCents, &r.CreatedAt, &r.UpdatedAt} {
		n, size := binary.Varint(value)
		*field = n
		value = value[size:]
	}
	for _, field := range [...]*string{&r.Status, &r.Currency, &r.Note} {
		text, rest, _ := bytes.Cut(value, []byte{0})
		*field = string(text)
		value = rest
	}
	return r
}

// dump prints the rows as ingestd would, and fails unless the indexes hold
// exactly those rows' entries.
func dump(db *pebble.DB, out io.Writer) error {
	iter, err := db.NewIter(nil)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(out)
	rows := json.NewEncoder(buffered)
	// An entry comes up once in its index and once from its row.
	unmatched := make(map[string]bool)
	toggle := func(entry []byte) {
		if unmatched[string(entry)] {
			delete(unmatched, string(entry))
		} else {
			unmatched[string(entry)] = true
		}
	}
	for iter.First(); iter.Valid() && err == nil; iter.Next() {
		switch iter.Key()[0] {
		case byCustomerPrefix, byStatusPrefix:
			toggle(iter.Key())
		case rowPrefix:
			row := decodeRow(iter.Key(), iter.Value())
			for _, entry := range indexKeys(row) {
				toggle(entry)
			}
			err = rows.Encode(orderstest.Print(*row))
		}
	}
	if err := errors.Join(err, iter.Close(), buffered.Flush()); err != nil {
		return err
	}
	if len(unmatched) > 0 {
		return fmt.Errorf("%d index entries are missing or have no row", len(unmatched))
	}
	return nil
}
