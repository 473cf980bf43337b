//! Starts slotmesh processes for whole-system tests.
