"""MODIS granules of reflectance and temperature."""
