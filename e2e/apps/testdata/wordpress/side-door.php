<?php
// A login route that no profile lists, as a plugin might bring.
require __DIR__ . '/wp-load.php';
wp_signon();
