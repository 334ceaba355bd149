// Package dataformat names the layout of all that a data directory, a backup or a snapshot holds.
package dataformat

import "slices"

// Number is that of the format that is written.
const Number = "2"

// Current is the line in a data directory's file FORMAT.
const Current = "ingestd data format " + Number

// readable are the formats that open as they are. Format 2 adds the trailer of a row, arrays and
// new kinds of deduplication record, and reads the version records of format 1.
var readable = []string{"ingestd data format 1", Current}

// Readable reports whether data of a format can be opened.
func Readable(format string) bool { return slices.Contains(readable, format) }
