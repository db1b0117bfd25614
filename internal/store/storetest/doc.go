// Package storetest holds the tests that every kind of store must pass alike.
package storetest
