"""argbind's keys, scopes and files, made strict."""
